"""What another policy would have earned, from rewards in [0, 1] and importance weights.

A decision's weight is the other policy's probability of the logged arm over the logged
probability. Clicks are rare and a bandit's weights are heavy-tailed, so an interval of the form
estimate ± 2 standard errors would be far too sure: with no click it has no width. The intervals
here are skewed, and widen when a few weights carry the estimate.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv, ndtri

from thompson_agent.core.arrays import Floats


class Estimate(NamedTuple):
    """A mean reward and its confidence interval."""

    value: float
    low: float
    high: float
    size: float
    """How many decisions of the policy itself the evidence is worth."""


def effective_size(weights: Floats) -> float:
    """Kish's effective sample size, `(Σ w)² / Σ w²`."""
    scaled = weights / weights.max()
    return float(scaled.sum() ** 2 / (scaled @ scaled))


def ips(rewards: Floats, weights: Floats, confidence: float) -> Estimate:
    """Inverse propensity scoring: the mean of weight × reward. Unbiased, and it can exceed 1.

    The interval follows Fay and Feuer's for a weighted sum of rare events: a Gamma distribution
    with the estimate's mean and variance, and at the top one more success at a typical weight.
    """
    terms, count = weights * rewards, len(rewards)
    value, typical = float(terms.mean()), float(weights @ weights / weights.sum())
    # Large weights that happen to have met no reward must still count as a risk.
    expected = typical * float(terms @ rewards) / count - value * value
    variance = max(float(terms.var()), expected) / count
    unseen, tail = typical / count, (1 - confidence) / 2
    # The added term matters only when nearly every reward is 1, and one failure is the risk.
    low = _gamma_quantile(value, variance + (min(value, 1) * unseen) ** 2, tail)
    high = _gamma_quantile(value + unseen, variance + unseen**2, 1 - tail)
    return Estimate(value, min(low, 1.0), min(high, max(value, 1.0)), effective_size(weights))


def _gamma_quantile(mean: float, variance: float, order: float) -> float:
    if not variance:
        return mean
    return float(gammaincinv(mean * mean / variance, order)) * variance / mean


def snips(rewards: Floats, weights: Floats, confidence: float) -> Estimate:
    """Self-normalised IPS: the weighted mean of the rewards. Steadier, and slightly biased.

    The interval is Wilson's, for as many trials as would be equally informative.
    """
    shares, size = weights / weights.sum(), effective_size(weights)
    value = min(float(shares @ rewards), 1.0)
    squares, coin = (rewards - value) ** 2, value * (1 - value)
    # Rewards between the ends vary less than coin flips. Two flips are mixed in, in case that is
    # an accident of a small sample.
    spread = (size * float(shares @ squares) + 2 * coin) / (size + 2)
    # The first is the variance if large weights say nothing of the reward; the second if they do.
    variance = max(spread / size, float(shares**2 @ squares))
    trials = coin / variance if coin > 0 and variance > 0 else size
    return Estimate(value, *_wilson(value, trials, confidence), size)


def _wilson(share: float, trials: float, confidence: float) -> tuple[float, float]:
    pull = float(ndtri((1 + confidence) / 2)) ** 2 / trials
    centre = (share + pull / 2) / (1 + pull)
    half = (pull * share * (1 - share) + pull * pull / 4) ** 0.5 / (1 + pull)
    return float(np.clip(centre - half, 0, share)), float(np.clip(centre + half, share, 1))


def plain_mean(rewards: Floats, confidence: float) -> Estimate:
    return snips(rewards, np.ones(len(rewards)), confidence)


def replay(
    rewards: Floats, weights: Floats, confidence: float, rng: np.random.Generator
) -> Estimate:
    """Keeps each decision in proportion to its weight, which leaves a log of the other policy.

    For one fixed arm on a uniform log, these are just the decisions that played the arm.
    """
    return plain_mean(rewards[rng.random(len(weights)) < weights / weights.max()], confidence)
