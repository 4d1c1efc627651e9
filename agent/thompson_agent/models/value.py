"""Posteriors over each arm's mean reward, for rewards of any size: revenue, margin, seconds.

A mean is the share of trials that earn something, times the mean size of what they earn. Rewards
below 0 are treated in the same way, and subtracted. The result is given as a Beta distribution
stretched over a range that all the arms share. A shared range changes no comparison, so whatever
draws from Betas, the client included, draws from these too.
"""

import numpy as np

from thompson_agent.bandit.priors import fit_prior
from thompson_agent.bandit.sizes import POWERS, Orders, largest_size, mean_sizes
from thompson_agent.core.arrays import Flags, Floats
from thompson_agent.core.events import Prior
from thompson_agent.core.observations import LARGEST_REWARD, Observations
from thompson_agent.models.arm_sums import ArmSumsModel
from thompson_agent.models.protocol import Exposure, JointPosterior
from thompson_agent.models.views import Bounds

_GAINS, _LOSSES = slice(1, 6), slice(6, 11)
_HEADROOM = 100.0
"""The range reaches this many times past the means. So far below 1, a Beta is a Gamma."""
_HEAVIEST = 1e14
"""The largest alpha + beta."""


class ValueModel(ArmSumsModel):
    """A success is a reward above 0, and the Beta priors are on the rate of such successes."""

    _CELL = "model-value"
    _SUMS = ("trials", *(f"{side}_{name}" for side in ("gain", "loss") for name in Orders._fields))

    def scaled(self, rewards: Floats) -> Floats:
        return rewards.clip(*self._settings.amount_limits).clip(-LARGEST_REWARD, LARGEST_REWARD)

    def judge(self, rewards: Floats, coins: Floats) -> Flags:
        return self.scaled(rewards) > 0

    def update(self, observations: Observations, weights: Floats) -> None:
        segments, arms, trials = observations.segments, observations.arms, observations.trials
        self._sums.add(segments, arms, trials=trials, weighted_trials=trials * weights)
        counts, rewards = observations.earnings()
        for side, signed in ((_GAINS, rewards), (_LOSSES, -rewards)):
            if len(at := (signed > 0).nonzero()[0]):
                terms = counts[at] * np.cbrt(signed[at]) ** POWERS
                names = [*self._SUMS[side], *self._weighted[side]]
                amounts = [*terms, *terms * weights[at]]
                self._sums.add(segments[at], arms[at], **dict(zip(names, amounts, strict=True)))

    def posterior(self, segment: int, exposure: Exposure, priors: Floats) -> JointPosterior:
        sums = self._counted(segment, exposure)
        trials = sums[0].copy()
        if segment:
            sums += self._borrowed(sums, self._counted(0, exposure))
        return _as_betas(*_moments(sums, priors), trials)._replace(bounds=self._bounds(sums))

    def fit_prior(self, exposure: Exposure) -> Prior | None:
        trials, successes = self._counted(0, exposure)[:2]
        return fit_prior(successes, np.maximum(trials - successes, 0))

    def _counted(self, segment: int, exposure: Exposure) -> Floats:
        """[sum, arm], as far as each counts now."""
        sums = self._decayed(segment, exposure)
        if exposure.silent is not None:
            sums[0] += exposure.silent[segment]
        # A sale can bring more orders, and it can change their size. Each has its own factor.
        if exposure.weight is not None:
            sums[0] *= exposure.weight[segment]
        if exposure.size is not None:
            sums[_GAINS] /= exposure.size[:, segment]
        if exposure.share is not None:
            sums *= exposure.share[segment]
        np.maximum(sums, 0, out=sums)
        # Young or lightly weighted pulls can be worth fewer trials than they have brought orders.
        sums[0] = np.maximum(sums[0], sums[_GAINS][0] + sums[_LOSSES][0])
        return sums

    def _bounds(self, sums: Floats) -> Bounds:
        """No arm earns more by the trial than by the order, and likewise for what it loses."""
        gain, loss = (largest_size(Orders(*sums[side])) for side in (_GAINS, _LOSSES))
        least, most = self._settings.amount_limits
        gap = min(gain, most) + min(loss, -least)
        return Bounds(least if loss else 0.0, most if gain or not loss else 0.0, gap)

    def _borrowed(self, own: Floats, whole: Floats) -> Floats:
        """What a segment takes from the rest of the experiment: `segment_strength` orders or so."""
        rest = np.maximum(whole - own, 0)
        orders = whole[_GAINS][0].sum() + whole[_LOSSES][0].sum()
        most_trials = self._settings.segment_strength * (whole[0].sum() + 2) / (orders + 1)
        borrowed: Floats = rest * np.minimum(1, most_trials / (rest[0] + 1e-9))
        return borrowed


def _moments(sums: Floats, priors: Floats) -> tuple[Floats, Floats, bool]:
    """Each arm's mean reward, the variance of that, and whether a mean can be below 0."""
    trials, gains, losses = sums[0], Orders(*sums[_GAINS]), Orders(*sums[_LOSSES])
    if not (losses.count > 1e-9).any():
        return *_one_side(gains, trials, *priors.T), False
    loss, loss_variance = _one_side(losses, trials, *priors.T[::-1])
    if not (gains.count > 1e-9).any():
        return -loss, loss_variance, True
    gain, gain_variance = _one_side(gains, trials, *priors.T)
    # A trial cannot both gain and lose. The last term is for that negative correlation.
    return gain - loss, gain_variance + loss_variance + 2 * gain * loss / (trials + 2), True


def _one_side(orders: Orders, trials: Floats, alpha: Floats, beta: Floats) -> tuple[Floats, Floats]:
    """The mean and the variance of what a trial brings in such orders."""
    # The prior's failures are scaled by the share of trials that fail. Otherwise, if every trial
    # earned something, they would only penalise the arm with the fewest trials.
    beta = beta * (max(trials.sum() - orders.count.sum(), 0) + 1) / (trials.sum() + 1)
    hits, total = orders.count + alpha, trials + alpha + beta
    misses = np.maximum(total - hits, beta)
    size, doubt = mean_sizes(orders)
    mean = hits / total * size
    return mean, mean**2 * (misses / hits / (total + 1) * (1 + doubt) + doubt)


def _as_betas(mean: Floats, variance: Floats, is_signed: bool, trials: Floats) -> JointPosterior:
    deviation = np.sqrt(variance)
    low = float((mean - _HEADROOM * deviation).min()) if is_signed else 0.0
    width = _HEADROOM * float((mean - low + deviation).max(initial=0))
    place = np.maximum((mean - low) / width, 1 / _HEAVIEST)
    weight = np.minimum((mean - low) ** 2 * (1 - place) / (variance + 1e-300) / place, _HEAVIEST)
    return JointPosterior(weight * place, weight * (1 - place), trials, low, low + width)


MODEL = ValueModel
