"""Regret: estimated from posteriors, and bounded from below by theory for known means."""

import numpy as np
from scipy.special import rel_entr

from thompson_agent.core.arrays import Floats

WELL_TRIED = 30
"""Observations that an arm needs to be taken for the best, once any arm has twice as many."""


def hindsight_gaps(observed: Floats, alpha: Floats, beta: Floats) -> Floats:
    """How far each posterior mean is behind that of the best arm.

    The best arm is the well-tried one with the highest lower credible bound. The highest mean
    would not do: an untried arm's is 0.5.
    """
    if not len(observed):
        return observed
    # Three standard deviations below the peak, on the logit scale.
    lower = np.log(alpha / beta) - 3 * np.sqrt(1 / alpha + 1 / beta)
    lower[observed < min(WELL_TRIED, observed.max() / 2)] = -np.inf
    means = alpha / (alpha + beta)
    gaps: Floats = np.maximum(means[lower.argmax()] - means, 0)
    return gaps


def lai_robbins(means: Floats, steps: Floats) -> Floats:
    """The asymptotic lower bound for Bernoulli arms. Short runs can lie below it."""
    best = means.max()
    worse = means[means < best]
    divergence = rel_entr(worse, best) + rel_entr(1 - worse, 1 - best)
    bound: Floats = np.log(steps) * ((best - worse) / divergence).sum()
    return bound
