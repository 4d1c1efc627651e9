"""The verdict and the warnings as sentences, the same on the page and in the terminal."""

import numpy as np

from thompson_agent.analysis.checks import CHECKS, NOTICES, findings
from thompson_agent.analysis.summary import Summary
from thompson_agent.analysis.traffic import MOST, busiest_arm, is_steered
from thompson_agent.analysis.verdict import Verdict
from thompson_agent.config.values import format_duration
from thompson_agent.core.printable import duration, listed, printable
from thompson_agent.engine.view import ExperimentView
from thompson_agent.monitoring.wording import amount, chance, counted

_NAMED_SEGMENTS = 2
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
    if verdict.failed_checks:
        return "The data fail a check, so no arm can be said to be better."
    if verdict.has_proof:
        return f"{name} is ahead of every other arm, but it is too early to call a winner."
    # Segments may split their traffic otherwise than the whole does.
    is_plain = summary.counts.segment is None and view.paused_on is None and not verdict.dissenters
    if is_plain and (busiest := busiest_arm(view)):
        top, share = busiest
        traffic = f"{_name(view, top)} gets most of the traffic ({chance(share)})"
        if top == leader:
            return f"{traffic}, but is not proven better."
        if view.allocation[top] > MOST:
            return f"{traffic} while it is being tried. No arm is proven better."
    if summary.probability_best[leader] > MOST:
        return f"{name} looks best so far, but is not proven better."
    return "No arm is clearly ahead yet."


def outlook(verdict: Verdict) -> str | None:
    """Whether a winner is to be expected, and what would bring one."""
    summary, view = verdict.summary, verdict.summary.view
    if np.count_nonzero(view.active) < 2 or verdict.is_personal or verdict.winner is not None:
        return None
    if failed := [each.kind for each in verdict.failed_checks]:
        checks = "the check {} fails" if len(failed) == 1 else "the checks {} fail"
        return f"No winner is called while {checks.format(' and '.join(failed))}."
    parts = [] if summary.leader is None or verdict.has_proof else [_forecast(verdict)]
    if verdict.wait:
        least = format_duration(view.settings.min_duration or 0)
        left = f"{duration(verdict.wait)} to go"
        parts.insert(0, f"No winner is called before min_duration = {least} has passed: {left}.")
    return " ".join(filter(None, parts)) or None


def _forecast(verdict: Verdict) -> str | None:
    view = verdict.summary.view
    if verdict.is_confounded:
        return (
            "Proof needs a wide lead, because the arms met different visitors: "
            f"{counted(view.subset_pulls, 'pull')} drew from a subset of the arms."
        )
    floor, found = view.settings.min_probability, verdict.outlook
    starved = "The arms that are behind get ever less traffic, so proof may never come."
    if found is None:
        is_starving = not floor and is_steered(view)
        return f"{starved} min_probability keeps some on them." if is_starving else None
    if found.min_probability is None:
        when = "over a year" if found.seconds > _YEAR else f"about {duration(found.seconds)}"
        return f"If today's means and today's split of the traffic hold, proof will take {when}."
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
    pulls = "all" if found.share >= _NEARLY_ALL else f"{chance(found.share)} of the"
    over += f", on {pulls} pulls"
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
