"""The verdict and the warnings as sentences, the same on the page and in the terminal."""

import numpy as np

from thompson_agent.analysis.checks import CHECKS, NOTICES, findings
from thompson_agent.analysis.summary import Summary
from thompson_agent.analysis.verdict import Verdict
from thompson_agent.core.printable import duration, listed, printable
from thompson_agent.engine.view import ExperimentView
from thompson_agent.monitoring.wording import amount, chance, counted

_NAMED_SEGMENTS = 2
MOST = 0.55
"""An arm with more than this share of the traffic has most of it."""
_NEARLY_ALL = 0.99
_YEAR = 365 * 86_400


def standing(verdict: Verdict) -> str:
    """Where things stand, in words that claim no more than is known."""
    summary, view = verdict.summary, verdict.summary.view
    active = view.active.nonzero()[0]
    if not len(active):
        return "No arm is active."
    if len(active) == 1:
        return f"{_name(view, active[0])} is the only active arm."
    if (leader := summary.leader) is None:
        return "No feedback yet."
    if verdict.is_personal:
        return (
            "The best arm may depend on the visitor, so no single winner is called. "
            "Each arm's mean is among the visitors who got it."
        )
    parts = [_of_leader(verdict, leader)]
    if len(untried := active[~summary.is_tried[active]]):
        parts.append(f"No feedback yet on {listed([view.arms[arm] for arm in untried])}.")
    for part in verdict.dissenters[:_NAMED_SEGMENTS]:
        segment = printable(str(part.counts.segment), 40)
        parts.append(f"Segment {segment} prefers {_name(view, part.leader or 0)}.")
    if (more := len(verdict.dissenters) - _NAMED_SEGMENTS) > 0:
        parts.append(f"Another arm is also preferred in {counted(more, 'more segment')}.")
    return " ".join(parts)


def _of_leader(verdict: Verdict, leader: int) -> str:
    summary, view = verdict.summary, verdict.summary.view
    name = _name(view, leader)
    if verdict.winner is not None:
        return f"{name} is proven better than every other arm."
    # Only the whole experiment's allocation is in the view, and segments may not follow it.
    if summary.counts.segment is None and view.paused_on is None and not verdict.dissenters:
        top = int(view.allocation.argmax())
        traffic = f"{_name(view, top)} gets most of the traffic ({chance(view.allocation[top])})"
        if view.allocation[top] > MOST and top == leader:
            return f"{traffic}, but is not proven better."
        if view.allocation[top] > MOST:
            return f"{traffic} while it is being tried. No arm is proven better."
    if summary.probability_best[leader] > MOST:
        return f"{name} looks best so far, but is not proven better."
    return "No arm is clearly ahead yet."


def outlook(verdict: Verdict) -> str | None:
    """Whether a winner is to be expected, and what would bring one."""
    summary, view = verdict.summary, verdict.summary.view
    is_open = summary.leader is not None and np.count_nonzero(view.active) > 1
    if not is_open or verdict.is_personal or verdict.winner is not None:
        return None
    if failed := [each.kind for each in verdict.failed_checks]:
        checks = "the check {} fails" if len(failed) == 1 else "the checks {} fail"
        return f"No winner is called while {checks.format(' and '.join(failed))}."
    if verdict.is_confounded:
        return (
            "Proof needs a wide lead, because the arms met different visitors: "
            f"{counted(view.subset_pulls, 'pull')} drew from a subset of the arms."
        )
    floor, found = view.settings.min_probability, verdict.outlook
    starved = "The arms that are behind get ever less traffic, so proof may never come."
    if found is None:
        return None if floor else f"{starved} min_probability keeps some on them."
    if found.seconds > _YEAR:
        return (
            "The best arms are so close that proof would take over a year, even at an even split."
        )
    unit = "" if view.settings.traits.learns_amounts else " successes"
    lead = "" if floor else f"{starved} "
    return (
        f"{lead}If today's means hold, min_probability = {found.min_probability:g} "
        f"{'should' if found.min_probability == floor else 'would'} bring proof in about "
        f"{duration(found.seconds)}, at a regret of about {amount(found.regret, 2)}{unit}."
    )


def gain(verdict: Verdict) -> tuple[str, str]:
    """The figure, and what it means."""
    baseline, found = verdict.summary.view.settings.baseline, verdict.gain
    over = "over an even split" if baseline is None else f"over {printable(baseline, 40)}"
    if found is None:
        return "–", f"{over}; {_why_no_gain(verdict)}"
    if verdict.comparison and verdict.comparison.share < _NEARLY_ALL:
        over += f", on {chance(verdict.comparison.share)} of the pulls"
    over += f"; between {amount(found.lower, sign='+')} and {amount(found.upper, sign='+')}"
    return amount(found.estimate, sign="+"), over


def _why_no_gain(verdict: Verdict) -> str:
    if verdict.is_personal and verdict.comparison is None:
        return "measured only for the whole experiment"
    if verdict.comparison and verdict.summary.pulls and not verdict.comparison.share:
        return "no pull can be compared yet: each needs a probability below 1"
    return "nothing to compare yet"


def warnings(summary: Summary) -> list[str]:
    """The checks that fail, and then the notices."""
    return [each.text for each in findings((*CHECKS, *NOTICES), summary)]


def _name(view: ExperimentView, arm: int) -> str:
    return printable(view.arms[arm], 48)
