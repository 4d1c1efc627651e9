"""The verdict and the warnings as sentences, the same on the page and in the terminal."""

import numpy as np

from thompson_agent.analysis.faults import Fault, faults_of
from thompson_agent.analysis.summary import Summary
from thompson_agent.analysis.verdict import Verdict
from thompson_agent.config.values import format_duration
from thompson_agent.core.arrays import Indices
from thompson_agent.core.printable import printable
from thompson_agent.engine.view import ExperimentView
from thompson_agent.monitoring.wording import amount, chance, counted, duration

_NAMED, _NAMED_SEGMENTS = 5, 2
"""Arms and segments that one sentence names."""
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
        parts.append(f"No feedback yet on {_names(view, untried)}.")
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
    if verdict.is_misled:
        return "No winner is called while outcomes are missing: see the warning."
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
        return (
            "no pull can be compared yet: each needs a probability below 1, "
            'and trial = "unit" if its unit keeps its arm'
        )
    return "nothing to compare yet"


def warnings(summary: Summary) -> list[str]:
    """What an operator should know before trusting the verdict."""
    view, found = summary.view, []
    if view.dormant:
        found.append("Not in the config: it keeps its counts and takes no events.")
    if view.paused_on is not None:
        found.append(f"Paused: all traffic goes to {printable(view.paused_on, 60)}.")
    if view.feedback_stopped:
        found.append(
            f"Feedback has stopped: no rewards for {duration(view.feedback_stopped)}, "
            "though many are due. Check the reward pipeline."
        )
    if summary.ignores_trend:
        found.append(
            "The arms' rates move together over time, which can put the wrong arm first. "
            'Set trend = "shared".'
        )
    if view.delay and view.delay.cut_off:
        window = format_duration(view.settings.window)
        found.append(f"The window of {window} seems to cut off rewards; lengthen it.")
    if len(silent := summary.silent):
        names = _names(view, silent[np.argsort(-summary.counts.pulls[silent], kind="stable")])
        found.append(f"Pulled, but no feedback: {names}. Check the reward events.")
    if view.context and not view.context.fits_record:
        found.append(
            "The model is too large to publish, so clients may ignore the context. "
            "Reset the experiment, or replace arms that have long names."
        )
    if view.forgotten_early:
        found.append(
            f"A limit has pushed out {view.forgotten_early:,} decisions or ids early; "
            "raise max_pending or max_ids."
        )
    return found + [_of_fault(fault, view) for fault in faults_of(view)]


def _of_fault(fault: Fault, view: ExperimentView) -> str:
    if fault is Fault.ONLY_SUCCESSES:
        return (
            "Only successes arrive, so the arm that is shown most looks best. "
            'Set feedback = "implicit", or send a reward of 0 for each failure.'
        )
    if fault is Fault.FALLBACKS:
        return (
            f"Many recent impressions are fallbacks ({view.fallbacks:,} in all), which ignore what "
            "was learned. Check that the clients can read the allocations."
        )
    effect = "close as failures" if view.settings.feedback == "implicit" else "count for nothing"
    remedy = "See `dead-letters list`."
    if any("reward_range" in refusal.message for refusal in view.refusals):
        remedy = 'Some are outside reward_range: widen it, or use clip = true or model = "value".'
    return f"Rewards are being refused, so their decisions {effect} and the means are off. {remedy}"


def _name(view: ExperimentView, arm: int) -> str:
    return printable(view.arms[arm], 48)


def _names(view: ExperimentView, arms: Indices) -> str:
    more = f" and {len(arms) - _NAMED:,} more" if len(arms) > _NAMED else ""
    return ", ".join(_name(view, arm) for arm in arms[:_NAMED]) + more
