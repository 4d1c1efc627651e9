"""Each arm's own delay, and how unsure it is.

An arm's delays are taken to be the pooled ones times a factor, as in the accelerated failure time
model of survival analysis. The bins of a delay grow by a constant ratio, so a factor shifts the
pooled curve by some bins. Each arm has a posterior over those shifts.
"""

import numpy as np

from thompson_agent.core.arrays import Floats, Indices
from thompson_agent.core.grouping import distinct

PER_DOUBLING = 6
"""So many bins make a doubling of the delay."""
_DOUBLINGS = np.arange(-6, 13) / 3
"""An arm's delays are from a quarter of the pooled ones to 16 times those."""
_SHIFTS = (PER_DOUBLING * _DOUBLINGS).round().astype(np.intp)
_PRIOR = sum(
    chance * np.exp(-(((_DOUBLINGS - mean) / spread) ** 2) / 2) / spread
    for chance, mean, spread in ((0.85, 0.0, 0.3), (0.15, 1.5, 1.5))
)
"""Most arms are much like the rest, and some are several times as slow."""
_BLUR, _FLOOR = np.array([1, 2, 3, 2, 1]) / 9, 1e-4
"""A few rewards leave gaps between their bins, and a delay in a gap must not rule out a shift."""


class ArmDelays:
    """`pooled` is the share of rewards that have arrived by each bin. None counts past bin `last`.

    The other arguments are columns of rewards: the arm, the bin of the delay, and the last bin that
    the decision has outlived. With no rewards at all, every arm surely has the pooled curve.
    """

    def __init__(
        self, pooled: Floats, last: int, arms: Indices, bins: Indices, outlived: Indices
    ) -> None:
        self._arms, arms = distinct(arms)
        if not len(arms):
            self._means, self._deviations = pooled[None], 0 * pooled[None]
            return
        shifted = np.arange(len(pooled)).clip(max=last) - _SHIFTS[:, None]
        curves = pooled.take(shifted, mode="clip")  # [shift, bin]
        in_time = curves[:, -1:] + 1e-300
        blurred = np.convolve(np.diff(pooled, prepend=0), _BLUR, "same").cumsum()
        chances = np.diff(blurred.take(shifted, mode="clip"), prepend=0) + _FLOOR
        # A reward has been seen only because its delay was within the age of its decision.
        of_delays, of_ages = np.log(chances), np.log(chances.cumsum(axis=1))
        fits = np.array(
            [
                np.bincount(arms, delays[bins] - ages[outlived], len(self._arms) + 1)
                for delays, ages in zip(of_delays, of_ages, strict=True)
            ]
        )
        fits += np.log(in_time)  # A shift that puts every reward past the window is ruled out.
        posterior = np.exp(fits - fits.max(axis=0)).T * _PRIOR
        posterior /= posterior.sum(axis=1, keepdims=True)
        curves /= in_time
        # The last row is for the arms that have had no reward.
        self._means = pooled + posterior @ (curves - pooled)
        squares = posterior @ (curves - pooled) ** 2 - (self._means - pooled) ** 2
        self._deviations = np.sqrt(np.maximum(squares, 0))

    def at(self, steps: Floats, arms: Indices) -> tuple[Floats, Floats]:
        """The share of each arm's rewards that has arrived by then, and its standard deviation.

        `steps` are ages, in bins.
        """
        rows = np.full(self._arms.max(initial=-1) + 2, len(self._arms))
        rows[self._arms] = np.arange(len(self._arms))
        bins = self._means.shape[1]
        # Interpolates between two bins of each arm's row.
        lower = np.minimum(steps.astype(np.intp), bins - 2)
        beyond, lower = np.minimum(steps - lower, 1), rows.take(arms, mode="clip") * bins + lower
        means, deviations = (
            each.take(lower) + beyond * (each.take(lower + 1) - each.take(lower))
            for each in (self._means, self._deviations)
        )
        return means, deviations


def sure_share(successes: Floats, trials: Floats, doubt: Floats) -> Floats:
    """The share of an arm's evidence that counts, if its trials are only known to within `doubt`.

    The logarithm of its rate has the variance 1 / successes + (doubt / trials)². This share of the
    successes would give the same variance with no doubt.
    """
    share: Floats = 1 / (1 + successes * (doubt / np.maximum(trials, doubt + 1e-9)) ** 2)
    return share
