"""Faults in the feedback that leave every count exact, and the conclusion wrong."""

from enum import StrEnum

from thompson_agent.engine.view import ExperimentView, RecentShare

_ENOUGH_SUCCESSES = 20
_SURELY_TOO_GOOD = 100
"""So many successes with no failure are suspect even where no pull is known to lack a reward."""


class Fault(StrEnum):
    """Each is a value of the label `kind` of `bandit_warning`."""

    ONLY_SUCCESSES = "only_successes"
    REFUSED_REWARDS = "refused_rewards"
    FALLBACKS = "fallbacks"


def faults_of(view: ExperimentView) -> list[Fault]:
    found = {
        Fault.ONLY_SUCCESSES: _has_only_successes(view),
        Fault.REFUSED_REWARDS: _is_large(view.recent_refused, least=3, share=0.01),
        Fault.FALLBACKS: _is_large(view.recent_fallbacks, least=40, share=0.1),
    }
    return [fault for fault, is_found in found.items() if is_found]


def _is_large(recent: RecentShare, least: float, share: float) -> bool:
    return recent.part >= max(least, share * recent.whole)


def _has_only_successes(view: ExperimentView) -> bool:
    """Explicit feedback learns from reward events alone, so it needs one for each failure too."""
    settings, whole = view.settings, view.segments[0]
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
