"""Whether the published posteriors give each stored trial its weight.

Posteriors are held by experiment and segment, as each arm's alpha and beta.
"""

import json
import math
from collections import defaultdict

_UNPUBLISHED_CHANGE = 0.011
"""An allocation is not published again for a change of under 1%."""


def plain_posteriors(stored):
    """Of the experiments that fit no weights: each trial counts as its position is given."""
    posteriors = {}
    for name, experiment in stored.items():
        settings = experiment.settings
        if settings["trend"] == "none" or settings["decide"] == "on_reward":
            weights, arms = settings["position_weights"] or [1], defaultdict(lambda: [1, 1])
            for (_, _, arm, position, column), amount in experiment.periods()[0].items():
                if column == "successes":
                    arms[arm][0] += amount
                    arms[arm][1] -= amount
                elif column == "trials":
                    arms[arm][1] += amount * weights[max(position - 1, 0)]
            # A position that is seldom seen may have brought more successes than it has trials.
            posteriors[name, None] = {arm: (a, max(b, 1)) for arm, (a, b) in arms.items()}
    return posteriors


def posteriors_of(views):
    """What the product makes of the stored state, with the weights that it fits."""
    return {
        (name, each.segment): {
            arm: (each.alpha[at], each.beta[at]) for at, arm in enumerate(view.arms)
        }
        for name, view in views.items()
        for each in view.segments
        if view.settings.model != "contextual"
    }


def posterior_findings(allocations, wanted):
    latest = {record.key: record.value for record in allocations}
    for allocation in map(json.loads, latest.values()):
        where, published = (
            (allocation["experiment"], allocation["segment"]),
            allocation["posteriors"],
        )
        if where in wanted:
            for arm, *has in zip(*(published[k] for k in ("arms", "alpha", "beta")), strict=True):
                wants = wanted[where].get(arm, (1, 1))
                pairs = zip(has, wants, strict=True)
                if not all(math.isclose(*pair, rel_tol=_UNPUBLISHED_CHANGE) for pair in pairs):
                    yield f"wrongly weighted: {where} {arm} has {has} and not {wants}"
