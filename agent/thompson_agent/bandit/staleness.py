"""How far old comparisons still count, once the rates have fallen.

`bandit.trend` takes every fall to be shared by all arms. But while a rival has no traffic, the
leader may have fallen alone, as when a novelty fades. If so, a comparison from before the fall is
wrong by the size of the fall, however many trials it had.

So an arm may have followed the common level, or it may have stood still. The times of its own
successes show which is likelier. If it stood still with probability p, and the logarithm of the
level has fallen by f since it was tried, its rate has a relative error of √p × f. That is the error
of 1 / (p × f²) successes, so its evidence counts for no more than that many.

The arm then gets some traffic, which shows whether it fell too. Steady rates cost nothing. Nor does
the end of a sale, since a fall counts only below the level at which the leader began.
"""

import numpy as np
from scipy.special import expit

from thompson_agent.core.arrays import Floats, Indices
from thompson_agent.core.grouping import sums_by

_SPANS, _RECENT = 12, 2
"""The traffic is cut into spans, of which the first `_RECENT` are its latest half. Each further
`_RECENT` spans are the latest half of what is left, so a short beginning is seen in detail."""
_ODDS_OF_STANDING = 2.0
"""The prior odds. They are above 1 since the levels are fitted to the arm's own successes too."""
_DEEPEST_FALL = 2.0
"""A fall by a greater factor counts as this one, so that an arm always keeps a few successes."""
_DEBUT = 100.0
"""An arm's first level is read from this many successes."""
_TINY = 1e-9


def spans_of(traffic: Floats) -> Indices:
    """The span of each bucket of time, given each one's trials in order of time."""
    elapsed = (traffic.cumsum() - traffic / 2 + _TINY) / (traffic.sum() + _TINY)
    spans: Indices = np.minimum(-_RECENT * np.log2(elapsed), _SPANS - 1).astype(np.intp)
    return spans


def current_share(span: Indices, arm: Indices, steady: Floats, seen: Floats, arms: int) -> Floats:
    """[arm]: the share of its evidence that still counts. Its recent part always does.

    The entries are in order of time. `seen` is each one's successes, and `steady` is those
    expected if no rate ever moved.
    """
    leader = sums_by(arm, steady * (span < _RECENT)).argmax()
    debut = _debut(steady[arm == leader], seen[arm == leader])
    steady, seen = (
        sums_by(span * arms + arm, each, _SPANS * arms).reshape(_SPANS, arms).clip(_TINY)
        for each in (steady, seen)
    )
    levels = (seen.sum(axis=1) + 1) / (steady.sum(axis=1) + 1)
    now = (seen[:_RECENT].sum() + 1) / (steady[:_RECENT].sum() + 1)
    evidence = levels @ steady
    then = evidence / steady.sum(axis=0)
    fall = np.log((np.minimum(then, debut) / now).clip(1, _DEEPEST_FALL))
    for_following = np.log(levels) @ seen - np.log(then) * seen.sum(axis=0)
    stood_still = expit(np.log(_ODDS_OF_STANDING) - for_following)
    recent = levels[:_RECENT] @ steady[:_RECENT] / evidence
    share: Floats = np.maximum(1 / np.maximum(evidence * stood_still * fall**2, 1), recent)
    return share


def _debut(steady: Floats, seen: Floats) -> float:
    """The level at which one arm began."""
    count = steady.cumsum().searchsorted(_DEBUT) + 1
    return float((seen[:count].sum() + 1) / (steady[:count].sum() + 1))
