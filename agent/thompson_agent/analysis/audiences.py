"""What a contextual model believes of its recent visitors: what matters, and which arm suits whom.

These are the model's forecasts. No test stands behind them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from thompson_agent.bandit.contextual.features import Category, Feature
from thompson_agent.core.arrays import Flags, Floats
from thompson_agent.engine.view import ExperimentView

_FEATURES, _GROUPS = 3, 6
"""The features whose visitors are split into groups, and the most groups of one."""
_MATTERS = 0.002
_LEAST_SHARE = 0.01
_MOST_FORECASTS = 100_000


class Importance(NamedTuple):
    feature: str
    worth: float
    """The share of the reward that would be lost by choosing without it."""


class Audience(NamedTuple):
    feature: str
    value: str
    share: float
    """Of the recent visitors."""
    arm: str
    """The one that is best for most of them."""
    agreement: float
    """The share of them for whom it is."""
    mean: float
    """What it earns from them, from 0 to 1."""


class Personalisation(NamedTuple):
    features: list[Importance]
    """The one that matters most first."""
    audiences: list[Audience]
    personal_mean: float
    """What each visitor's best arm earns, from 0 to 1."""
    single_mean: float
    """What the best arm for everyone earns."""
    even_mean: float


def personalisation_of(view: ExperimentView) -> Personalisation | None:
    """None for other models, and until there is something to learn from."""
    if view.context is None or not view.active.any() or not view.segments[0].successes.any():
        return None
    weights, visitors, slots = view.context.weights, view.context.visitors, view.context.slots
    names = np.array(view.arms, object)[view.active]
    visitors = visitors[:: len(visitors) * len(names) // _MOST_FORECASTS + 1]
    features, means = weights.features, weights.means[:, slots[view.active]]
    design = features.design(visitors)
    log_odds = design @ means
    rates, everyone = expit(log_odds), np.arange(len(design))
    best = rates.max(axis=1).mean()

    columns: dict[str, list[int]] = {}
    for feature, _, group in features.groups():
        columns.setdefault(feature.name, []).extend(group)
    worths = {}
    for name, group in columns.items():
        told = (design[:, group] - design[:, group].mean(axis=0)) @ means[group]
        worths[name] = float(1 - rates[everyone, (log_odds - told).argmax(axis=1)].mean() / best)
    ranked = sorted(worths, key=lambda name: -worths[name])

    audiences = []
    for name in (name for name in ranked[:_FEATURES] if worths[name] >= _MATTERS):
        for feature, codes in zip(features.features, visitors.T, strict=False):
            for value, members in _groups(feature, codes) if feature.name == name else ():
                votes = np.bincount(rates[members].argmax(axis=1)) / np.count_nonzero(members)
                arm = votes.argmax()
                figures = float(votes[arm]), float(rates[members, arm].mean())
                audiences.append(Audience(name, value, float(members.mean()), names[arm], *figures))
    importances = [Importance(name, worths[name]) for name in ranked]
    overall = float(best), float(rates.mean(axis=0).max()), float(rates.mean())
    return Personalisation(importances, audiences, *overall)


def _groups(feature: Feature, codes: Floats) -> Iterator[tuple[str, Flags]]:
    """The commonest values of a category, or the thirds of a number."""
    is_missing = np.isnan(codes)
    if isinstance(feature, Category):
        labels = {"(rare)": feature.column} | feature.values
        groups = [(label, codes == column) for label, column in labels.items()]
        groups.sort(key=lambda group: -np.count_nonzero(group[1]))
    elif is_missing.all():
        groups = []
    else:
        thirds = np.searchsorted(np.nanquantile(codes, [1 / 3, 2 / 3]), codes)
        parts = ((thirds == third) & ~is_missing for third in range(3))
        groups = [(_span(codes[each]), each) for each in parts if each.any()]
    for label, members in [*groups[:_GROUPS], ("(missing)", is_missing)]:
        if members.mean() >= _LEAST_SHARE:
            yield label, members


def _span(values: Floats) -> str:
    low, high = f"{values.min():.6g}", f"{values.max():.6g}"
    return low if low == high else f"{low} to {high}"
