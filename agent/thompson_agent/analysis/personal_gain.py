"""The gain of a contextual experiment, in which each visitor has probabilities of their own.

What the other split would have earned is the sum of the rewards times their importance weights.
That is unbiased, but a starved arm's rare reward has a huge weight. So the weights are capped, as
in Bottou et al., "Counterfactual reasoning and learning systems" (2013).

The cap leaves a part of the other split unaccounted for. The model has forecast what that part
would earn, and the pulls of starved arms show how far off such forecasts are. The interval lets the
part earn anything from nothing to the most that those pulls allow. With enough traffic on every
arm, no weight reaches the cap and nothing rests on the model.
"""

import numpy as np

from thompson_agent.analysis.gain import LEAST_VARIANCE, Gain, radius_of
from thompson_agent.core.arrays import Floats
from thompson_agent.engine.view import UnitsView
from thompson_agent.models.views import CAPS, EARNED, OTHER_FORECAST, OWN_FORECAST, ComparisonView

_LOWEST_CAP = 2
"""Its place in `CAPS`. Under a lower cap, arms with ample traffic would stand for starved ones."""
_TRUST = 2.0
"""The forecasts for starved arms count as this many successes that came as forecast."""
_WORST_MISS = 3.0
"""Starved arms are taken to earn at most this many times the estimate, or their forecast."""
_POWERS = np.arange(3)
_TINY = 1e-9


def personal_gain_of(comparison: ComparisonView, units: UnitsView | None = None) -> Gain | None:
    """Uses the cap that gives the narrowest interval."""
    # Rewards are counted in as many successes of different people as would be equally noisy.
    unit = units.reward_effect if units else 1.0
    sums = comparison.sums / unit
    totals = sums[:, :, 0].sum(axis=2).clip(0)
    if totals[:, EARNED].sum() < _TINY:
        return None
    # Each bucket's forecasts are scaled to what it earned, since rates move and the model lags.
    scales = totals[:, EARNED] / (totals[:, OWN_FORECAST] + _TINY)
    earned, forecast = sums[:, EARNED].sum(axis=0), np.tensordot(scales, sums[:, OTHER_FORECAST], 1)
    gains = (_capped_gain(earned, forecast, cap) for cap in range(_LOWEST_CAP, len(CAPS)))
    estimate, lower, upper = unit * min(gains, key=np.ptp)
    gain = Gain(estimate, lower, upper, comparison.share)
    return gain.within(unit * totals[:, EARNED].sum(), comparison.pulls[-1], (0, 1))


def _capped_gain(earned: Floats, forecast: Floats, cap: int) -> Floats:
    """The estimate and the ends of its interval. The arrays are [power, class]."""
    earned, forecast = _capped(earned, cap), _capped(forecast, cap)
    # These are the sums of each amount times (1 − weight), and times the square of that.
    surplus, unaccounted = (each.sum(axis=1) @ (1, -1, 0) for each in (earned, forecast))
    variance = max(0, *(each.sum(axis=1) @ (1, -2, 1) for each in (earned, forecast)))
    ratio, highest = _ratio_to_forecast(earned[:, cap], forecast[:, cap])
    ends = surplus, surplus - highest * unaccounted
    radius = radius_of(LEAST_VARIANCE + variance)
    return np.array([surplus - ratio * unaccounted, min(ends) - radius, max(ends) + radius])


def _capped(sums: Floats, cap: int) -> Floats:
    """The classes above the cap's are merged into it, with the cap for their weight."""
    capped = sums[:, : cap + 1].copy()
    capped[:, cap] += sums[0, cap + 1 :].sum() * CAPS[cap] ** _POWERS
    return capped


def _ratio_to_forecast(earned: Floats, forecast: Floats) -> tuple[float, float]:
    """What starved arms earn over their forecast, and an upper bound. The arrays are [power]."""
    # The weighted sums are counted in as many successes as would be equally noisy.
    unit = (max(forecast[2], 0) + _TINY) / (max(forecast[1], 0) + _TINY)
    successes, expected = max(earned[1], 0) / unit, max(forecast[1], 0) / unit
    ratio = (successes + _TRUST) / (expected + _TRUST)
    most = successes
    for _ in range(8):  # The largest mean that is within its own radius of the successes.
        most = successes + radius_of(_TRUST + most, _TRUST)
    least = max(ratio, 1)
    return ratio, float(np.clip(most / (expected + _TINY), least, _WORST_MISS * least))
