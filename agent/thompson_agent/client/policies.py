"""Building a policy from an allocation record, so that the client draws as the agent would."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from thompson_agent.bandit.contextual.weights import FAMILY, Weights
from thompson_agent.bandit.policy import PersonalPolicy, PlainPolicy, Rules
from thompson_agent.bandit.posteriors import BetaPosteriors
from thompson_agent.core.arrays import Floats

_WIDEST_RATIO = 1e8
"""In a slate without posteriors, no arm is taken to be more than this much rarer than another."""


def personal_policy(record: Mapping[str, Any]) -> PersonalPolicy | None:
    """Returns None unless the record holds a regression. Raises if that is malformed."""
    if (record.get("posteriors") or {}).get("family") != FAMILY:
        return None
    rules = _rules(record)
    return PersonalPolicy(Weights.of_record(record["posteriors"]), rules)


def plain_policy(record: Mapping[str, Any]) -> PlainPolicy | None:
    """Returns None unless the record holds Beta posteriors. Raises if they are malformed."""
    posteriors = record.get("posteriors")
    if not posteriors or posteriors["family"] != "beta":
        return None
    rules = _rules(record)
    parameters = np.array([posteriors["alpha"], posteriors["beta"]], np.float64)
    if parameters.shape != (2, len(posteriors["arms"])):
        raise ValueError("each arm must have one alpha and one beta")
    if not (np.isfinite(parameters).all() and (parameters > 0).all()):
        raise ValueError("alpha and beta must be above 0")
    return PlainPolicy(BetaPosteriors(*parameters), rules)


def proportional_policy(weights: Floats) -> PlainPolicy:
    """Fills each position of a slate in proportion to the weights of the arms that are left.

    Of draws from Beta(w, 1), each is the largest with a probability in proportion to its w.
    """
    least = max(weights.min(), weights.max() / _WIDEST_RATIO)
    betas = BetaPosteriors(np.maximum(weights / least, 1), np.ones(len(weights)))
    return PlainPolicy(betas, Rules())


def _rules(record: Mapping[str, Any]) -> Rules:
    arms, floor = record["posteriors"]["arms"], record.get("min_probability") or 0
    if len({arm for arm in arms if type(arm) is str}) < len(arms):
        raise ValueError("each arm must be named once, in text")
    if not record["probabilities"].keys() <= set(arms):
        raise ValueError("an arm has a probability but no posterior")
    if not 0 <= floor <= 1:
        raise ValueError("min_probability must be from 0 to 1")
    paused_on = record.get("paused_on")
    return Rules(floor, None if paused_on is None else arms.index(paused_on))
