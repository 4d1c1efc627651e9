"""The tests behind the table in `checks`. Each looks for one way in which data can mislead.

A test returns something false if it finds nothing. Otherwise it returns True, or the values for the
blanks in its row's sentences.
"""

import numpy as np

from thompson_agent.analysis.sample_ratio import imbalance_of
from thompson_agent.analysis.summary import SILENT_PULLS, Summary
from thompson_agent.config.values import format_duration
from thompson_agent.core.arrays import Indices
from thompson_agent.core.events import LATEST_REFUSALS
from thompson_agent.core.grouping import sums_by
from thompson_agent.core.printable import duration, listed
from thompson_agent.core.refusals import Reason
from thompson_agent.engine.view import ExperimentView, RecentShare

Found = dict[str, object] | bool

_ENOUGH_SUCCESSES = 20
_SURELY_TOO_GOOD = 100
"""So many successes with no failure are suspect even where no pull is known to lack a reward."""
_MANY = 20
"""So many rewards, missing or astray, are no accident."""
_UNREWARDED_PULLS = 500
_HARMFUL, _CUT_OFF = 0.01, 0.05
"""The shares of the rewards that may be lost, and that may come after the window."""
_SURE = 25.0
"""The square of the standard errors by which a difference must show."""
_OUTLIERS = ((0.5, 200), (0.01, 10_000))
"""A reward stands out if it is this share of the total, and this many times a typical one."""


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
    """An arm's feedback is overdue once its windows have closed, or that of its rivals has come."""
    if not len(silent := summary.silent) or (periods := summary.view.periods) is None:
        return False
    heard = sums_by(periods.bucket, periods.trials) / (sums_by(periods.bucket, periods.pulls) + 1)
    overdue = periods.pulls - periods.waiting * np.maximum(1 - 2 * heard, 0)[periods.bucket]
    silent = silent[sums_by(periods.arm, overdue, len(summary.view.arms))[silent] >= SILENT_PULLS]
    return len(silent) > 0 and {"arms": _busiest(summary, silent)}


def rewards_do_not_join(summary: Summary) -> Found:
    """Rewards find no decision, while no arm earns any, or one arm earned none for a long time.

    Rewards with no decision are no fault by themselves: a shop may send all of its orders.
    """
    view, periods = summary.view, summary.view.periods
    strays = view.unattributed_rewards + view.held
    is_refusing = sum(each.reason == Reason.UNJOINED for each in view.refusals) == LATEST_REFUSALS
    if periods is None or not (strays >= _MANY or is_refusing):
        return False
    closed = periods.pulls - periods.waiting
    if not view.rewards:
        return bool(closed.sum() >= _UNREWARDED_PULLS) and {"arms": "any arm"}
    bucket, arm, arms = periods.bucket, periods.arm, len(view.arms)
    first_earned = np.full(arms, len(periods.first))
    np.minimum.at(first_earned, arm[periods.squares > 0], bucket[periods.squares > 0])
    rates = sums_by(bucket, periods.successes) / (sums_by(bucket, periods.trials) + 1)
    # What each arm would have earned at the rate of its time, until its first reward.
    missed = sums_by(arm, closed * rates[bucket] * (bucket < first_earned[arm]), arms)
    least = np.maximum(_MANY, _HARMFUL * view.segments[0].successes)
    unheard = (view.active & (missed >= least) & (missed <= 2 * strays)).nonzero()[0]
    return len(unheard) > 0 and {"arms": _busiest(summary, unheard)}


def feedback_stopped(summary: Summary) -> Found:
    seconds = summary.view.feedback_stopped
    return seconds is not None and {"pause": duration(seconds)}


def refused_rewards(summary: Summary) -> Found:
    """Among the recent rewards, or among all since the reset."""
    view, tally = summary.view, summary.view.reward_tally
    ever = RecentShare(tally.refused, tally.refused + _earned(view))
    if not any(_is_large(each, least=3, share=_HARMFUL) for each in (view.recent_refused, ever)):
        return False
    is_implicit = view.settings.feedback == "implicit"
    remedy = "See `dead-letters list`."
    if any("reward_range" in refusal.message for refusal in view.refusals):
        remedy = 'Some are outside reward_range: widen it, or use clip = true or model = "value".'
    return {"effect": "close as failures" if is_implicit else "count for nothing", "remedy": remedy}


def window_cut_off(summary: Summary) -> Found:
    """Many rewards were refused as late, or a rival of the leader has many more late ones by unit.

    Some visitors buy again and again, whatever they saw, and no window holds all of that. So late
    rewards by unit are a fault only where they could change who leads.
    """
    view, late = summary.view, summary.view.reward_tally.late
    window = format_duration(view.settings.window)
    if _is_large(RecentShare(late, late + _earned(view)), least=10, share=_CUT_OFF):
        return {"window": window, "whose": ""}
    slower = _slower_rivals(summary)
    return len(slower) > 0 and {"window": window, "whose": f" of {_busiest(summary, slower)}"}


def window_is_short(summary: Summary) -> Found:
    """Rewards still come as the window ends, though `window_cut_off` passes."""
    view = summary.view
    late = view.late_by_unit.seen.sum() if view.late_by_unit else 0.0
    # Where the unit is the trial, its later visits earn all through the window.
    is_short = view.delay is not None and view.delay.cut_off and view.settings.trial != "unit"
    is_short |= _is_large(RecentShare(late, late + view.rewards), least=10, share=_CUT_OFF)
    window = format_duration(view.settings.window)
    return bool(is_short) and not window_cut_off(summary) and {"window": window}


def sample_ratio(summary: Summary) -> Found:
    view = summary.view
    effect = view.units.pull_effect if view.units else 1.0
    if not (found := view.sample_ratio and imbalance_of(view.sample_ratio, effect)):
        return False
    way = "more" if found.ratio > 1 else "fewer"
    return {"arms": _busiest(summary, found.arms), "share": abs(found.ratio - 1), "way": way}


def ignored_refunds(summary: Summary) -> Found:
    """Once `combine` is mended, the refunds of the past matter only while they are many."""
    view, amount = summary.view, summary.view.reward_tally.ignored_refunds
    if not amount or view.periods is None:
        return False
    is_harmful = amount >= _HARMFUL * abs(view.periods.earned.sum())
    return bool(view.settings.combine == "first" or is_harmful) and {"amount": amount}


def outlier(summary: Summary) -> Found:
    tally, periods = summary.view.reward_tally, summary.view.periods
    if not tally.sized or periods is None or not len(periods.arm):
        return False
    # The largest reward may have been refunded, or never have joined a decision.
    size = min(tally.largest, float(np.sqrt(max(periods.squares.max(), 0))))
    total, typical = np.abs(periods.earned).sum(), np.exp(tally.log_sizes / tally.sized)
    if not any(size > share * total and size > times * typical for share, times in _OUTLIERS):
        return False
    return {"size": size, "part": "most" if size > total / 2 else "much"}


def many_fallbacks(summary: Summary) -> Found:
    view = summary.view
    return _is_large(view.recent_fallbacks, least=40, share=0.1) and {"count": view.fallbacks}


def _slower_rivals(summary: Summary) -> Indices:
    """The arms whose surplus of late rewards is sure, and at least half of what they are behind."""
    view, whole = summary.view, summary.view.segments[0]
    if (late := view.late_by_unit) is None or (leader := summary.leader) is None:
        return np.zeros(0, np.intp)
    seen, due, pulls = late.seen, late.due + 1e-9, np.maximum(whole.pulls, 1)
    share, both = due / (due + due[leader]), seen + seen[leader]
    variance = (both * share * (1 - share) + 1) * (view.units.reward_effect if view.units else 1.0)
    is_sure = (seen - share * both) ** 2 > _SURE * variance
    surplus, rates = (seen - seen[leader] * due / due[leader]) / pulls, whole.successes / pulls
    is_much = surplus > np.maximum((rates[leader] - rates) / 2, _CUT_OFF * rates[leader])
    return np.flatnonzero(view.active & is_sure & is_much)


def _earned(view: ExperimentView) -> float:
    """How many rewards were neither 0 nor refused."""
    return max(view.rewards + view.unattributed_rewards - view.reward_tally.zeros, 0)


def _busiest(summary: Summary, arms: Indices) -> str:
    ranked = arms[np.argsort(-summary.counts.pulls[arms], kind="stable")]
    return listed([summary.view.arms[arm] for arm in ranked])


def _is_large(recent: RecentShare, least: float, share: float) -> bool:
    return recent.part >= max(least, share * recent.whole)
