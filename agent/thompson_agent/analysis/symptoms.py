"""The tests behind the table in `checks`. Each looks for one way in which data can mislead.

A test returns something false if it finds nothing. Otherwise it returns True, or the values for the
blanks in its row's sentences.
"""

import numpy as np

from thompson_agent.analysis.summary import Summary
from thompson_agent.config.values import format_duration
from thompson_agent.core.printable import duration, listed
from thompson_agent.engine.view import RecentShare

Found = dict[str, object] | bool

_ENOUGH_SUCCESSES = 20
_SURELY_TOO_GOOD = 100
"""So many successes with no failure are suspect even where no pull is known to lack a reward."""


def only_successes(summary: Summary) -> Found:
    """Explicit feedback learns from reward events alone, so it needs one for each failure too."""
    settings, whole = summary.view.settings, summary.view.segments[0]
    pulls, successes, failures = (
        int(each.sum()) for each in (whole.pulls, whole.successes, whole.failures)
    )
    if settings.feedback != "explicit" or successes < _ENOUGH_SUCCESSES:
        return False
    # Small orders mostly count as failures, so for money the sign is many pulls with no reward.
    low, high = settings.reward_range
    if low == 0 and high > 1 and pulls - whole.pending > 2 * (successes + failures):
        return True
    if failures > successes / 100:
        return False
    is_too_good = (
        not settings.traits.learns_amounts and not failures and successes >= _SURELY_TOO_GOOD
    )
    return pulls > 1.25 * successes or is_too_good


def silent_arms(summary: Summary) -> Found:
    if not len(silent := summary.silent):
        return False
    busiest = silent[np.argsort(-summary.counts.pulls[silent], kind="stable")]
    return {"arms": listed([summary.view.arms[arm] for arm in busiest])}


def feedback_stopped(summary: Summary) -> Found:
    seconds = summary.view.feedback_stopped
    return seconds is not None and {"pause": duration(seconds)}


def refused_rewards(summary: Summary) -> Found:
    view = summary.view
    if not _is_large(view.recent_refused, least=3, share=0.01):
        return False
    is_implicit = view.settings.feedback == "implicit"
    remedy = "See `dead-letters list`."
    if any("reward_range" in refusal.message for refusal in view.refusals):
        remedy = 'Some are outside reward_range: widen it, or use clip = true or model = "value".'
    return {"effect": "close as failures" if is_implicit else "count for nothing", "remedy": remedy}


def window_cut_off(summary: Summary) -> Found:
    delay, window = summary.view.delay, summary.view.settings.window
    return delay is not None and delay.cut_off and {"window": format_duration(window)}


def many_fallbacks(summary: Summary) -> Found:
    view = summary.view
    return _is_large(view.recent_fallbacks, least=40, share=0.1) and {"count": view.fallbacks}


def _is_large(recent: RecentShare, least: float, share: float) -> bool:
    return recent.part >= max(least, share * recent.whole)
