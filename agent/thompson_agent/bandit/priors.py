"""An empirical-Bayes prior for a new arm, from its siblings."""

import numpy as np
from scipy.special import gammaln

from thompson_agent.core.arrays import Floats

LEAST_OBSERVATIONS = 30
"""Siblings with fewer observations than this in all say too little."""
STRONGEST = 5.0
"""The most successes (or failures, if they are rarer) that a fitted prior is worth.

Siblings that look alike do not show that the next arm is like them. At low rates this keeps the
prior's standard deviation at 45% of its mean or more, so the arm is tried and soon speaks for
itself.
"""


def fit_prior(successes: Floats, failures: Floats) -> tuple[float, float] | None:
    """The Beta prior under which the siblings' counts are most likely; None on too little data.

    The beta-binomial likelihood lets a barely tried sibling count for as little as it knows.
    """
    tried = successes + failures > 0
    successes, failures = successes[tried], failures[tried]
    trials = successes + failures
    total = trials.sum()
    if total < LEAST_OBSERVATIONS:
        return None

    # Half a success and half a failure keep the mean off 0 and 1.
    rates = (successes + 0.5 * trials / total) / (trials + trials / total)
    pooled = rates @ trials / total
    most = np.clip(STRONGEST / max(min(pooled, 1 - pooled), 1e-12), 2, total / 2)
    # One heavy sibling can pull the pooled rate away from the typical one, so search beyond.
    strength = np.geomspace(2, min(most * 100, total / 2), 24)[:, None]
    # Each rate counts by its precision: the spread between arms plus its own noise.
    weights = trials / (trials + strength)
    mean = np.clip((weights @ rates / weights.sum(axis=1))[:, None], 1e-12, 1 - 1e-12)
    # Past a million times the prior, more trials change nothing but the rounding error.
    scale = np.minimum(1, 1e6 * most / trials)
    likelihood = (
        _log_rising(mean * strength, successes * scale)
        + _log_rising((1 - mean) * strength, failures * scale)
        - _log_rising(strength, trials * scale)
    )
    best = likelihood.sum(axis=1).argmax()
    centre = float(mean[best, 0])
    worth = min(float(strength[best, 0]), STRONGEST / min(centre, 1 - centre))
    return centre * worth, (1 - centre) * worth


def _log_rising(start: Floats, steps: Floats) -> Floats:
    """log(start × (start + 1) × …), with `steps` factors."""
    logs: Floats = gammaln(start + steps) - gammaln(start)
    return logs
