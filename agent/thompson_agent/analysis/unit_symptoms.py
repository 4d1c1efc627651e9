"""The tests in `checks` that look at units. They return what those in `symptoms` do."""

import numpy as np

from thompson_agent.analysis.summary import Summary
from thompson_agent.analysis.symptoms import Found
from thompson_agent.core.printable import printable

_OF_ARM, _OF_ALL = 1 / 3, 0.2
"""A unit dominates with these shares of its arm's reward and of the experiment's."""
_MANY_REWARDS = 10
"""Its total, squared, must be this many times the sum of the squares of the arm's rewards."""
_MORE_VIEWS, _SURE = 1.2, 5.0
"""Views differ by arm if they do so by this factor, and by this many standard errors."""


def one_unit_dominates(summary: Summary) -> Found:
    """The unit must have been rewarded many times. One large order is another matter."""
    if (units := summary.view.units) is None:
        return False
    earned = np.maximum(np.abs(units.earned), units.keenest)
    is_much = units.keenest > np.maximum(_OF_ARM * earned, _OF_ALL * earned.sum())
    is_much &= (units.keenest**2 > _MANY_REWARDS * units.squares) & summary.view.active
    if not is_much.any():
        return False
    arm = int((units.keenest * is_much).argmax())
    return {"arm": printable(summary.view.arms[arm], 48), "share": units.keenest[arm] / earned[arm]}


def unequal_views(summary: Summary) -> Found:
    """Compares the views for each visit on each arm with those on the rest of the arms."""
    if (units := summary.view.units) is None:
        return False
    pulls, followed = (np.array([own, own.sum() - own]) for own in (units.pulls, units.followed))
    pulls = np.maximum(pulls, 1)
    own, rest = pulls / np.maximum(pulls - followed, 1)
    # The views of a keen visitor all fall on one arm, so chance moves these figures far.
    errors = np.sqrt(units.pull_effect * (1 / pulls).sum(axis=0))
    gaps = np.log(own / rest)
    gaps *= (np.abs(gaps) > np.maximum(np.log(_MORE_VIEWS), _SURE * errors)) & summary.view.active
    if not gaps.any():
        return False
    arm = int(gaps.argmax() if gaps.max() > 0 else gaps.argmin())
    return {"arm": printable(summary.view.arms[arm], 48), "own": own[arm], "rest": rest[arm]}
