"""Figures and table entries in plain words, the same on the page and in the terminal."""

from datetime import UTC, datetime

import numpy as np

from thompson_agent.analysis.audiences import Personalisation
from thompson_agent.analysis.summary import Summary
from thompson_agent.analysis.trend import Trend
from thompson_agent.analysis.verdict import Verdict
from thompson_agent.core.arrays import Indices
from thompson_agent.core.printable import duration, printable
from thompson_agent.engine.view import DelayView, ExperimentView

_STRETCHES, _POSITIONS, _FEATURES = 3, 10, 8
"""The most that one line lists."""


def chance(probability: float) -> str:
    """Never 0% or 100%: a posterior is not that sure."""
    if probability < 0.001:
        return "<0.1%"
    if probability > 0.999:
        return ">99.9%"
    return f"{probability:.0%}" if 0.1 <= probability < 0.99 else f"{probability:.1%}"


def percent(ratio: float, digits: int = 3) -> str:
    """To so many significant digits, which suits click rates and conversion rates alike."""
    if ratio < 1e-8:
        return "0%"
    decimals = digits - 1 - int(np.floor(np.log10(100 * ratio)))
    return f"{ratio:.{max(decimals, 0)}%}"


def amount(value: float, digits: int = 3, sign: str = "") -> str:
    """To at least so many significant digits. `sign` is a format's."""
    if value and not 1e-6 <= abs(value) < 1e15:
        return f"{value:{sign}.{digits}g}"
    decimals = digits - 1 - int(np.floor(np.log10(abs(value)))) if value else 0
    return f"{value:{sign}z,.{max(decimals, 0)}f}"


def means(view: ExperimentView, *values: float) -> str:
    """One mean reward, or the two ends of an interval."""
    if not view.settings.traits.learns_amounts:
        return "–".join(percent(value)[:-1] for value in values) + "%"
    # The ends of a narrow interval need more digits to differ.
    closeness = abs(values[0]) / (abs(values[-1] - values[0]) or np.inf)
    digits = min(max(int(np.log10(closeness + 1)) + 2, 3), 12)
    return (" to " if min(values) < 0 else "–").join(amount(value, digits) for value in values)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def delay(learned: DelayView) -> str:
    return (
        f"half within {duration(learned.median)}, 90% within {duration(learned.p90)}, "
        f"99% within {duration(learned.p99)} ({counted(learned.samples, 'reward')})"
    )


def trend(found: Trend) -> str:
    """The latest period effects."""
    stretches = found.stretches
    if len(stretches) == 1:
        return "no change in the rates shows"
    latest, left_out = stretches[-_STRETCHES:], len(stretches) - _STRETCHES
    # The first stretches may be seconds apart, as in a demonstration.
    form = "%H:%M:%S" if stretches[-1].end - stretches[0].start < 3_600_000 else "%Y-%m-%d %H:%M"
    listed = ", ".join(
        f"×{each.effect:.2f} from {datetime.fromtimestamp(each.start / 1000, UTC):{form}}"
        for each in latest
    )
    more = f", after {counted(left_out, 'earlier period')}" if left_out > 0 else ""
    return f"rates {listed} UTC{more}"


def positions(view: ExperimentView) -> str:
    weights = view.position_weights
    listed = ", ".join(f"×{weight:.2f}" for weight in weights[:_POSITIONS])
    more = f" … ×{weights[-1]:.2f}" if len(weights) > _POSITIONS else ""
    return f"{listed}{more} for positions 1 to {len(weights)} ({position_source(view)})"


def position_source(view: ExperimentView) -> str:
    return "given" if view.settings.position_weights else "learned"


def asides(view: ExperimentView) -> str:
    """Repeat visitors, fallback impressions, and rewards that had no decision to credit."""
    found = []
    if (effect := round(view.design_effect, 1)) > 1:
        found.append(f"visitors return, so {effect:,} trials count as one independent trial")
    if view.fallbacks:
        found.append(counted(view.fallbacks, "fallback impression"))
    if view.unattributed_rewards:
        rewards = counted(view.unattributed_rewards, "unattributed reward")
        found.append(f"{rewards} of units with no decision")
    return "; ".join(found)


def scale(view: ExperimentView) -> str | None:
    low, high = view.settings.reward_range
    notes = []
    if view.settings.traits.learns_amounts:
        notes.append("Means are in the reward's own units, and a success is a reward above 0.")
    elif (low, high) != (0, 1):
        notes.append(f"Means are shares of the reward range: 0% is {low:g} and 100% is {high:g}.")
    if view.position_weights:
        notes.append("Means are for a position of weight 1.")
    return " ".join(notes) or None


def _note(summary: Summary, arm: int) -> str:
    if not summary.view.active[arm]:
        return "retired"
    counts = summary.counts
    return "no feedback" if counts.pulls[arm] and not summary.trials[arm] else ""


def arm_rows(summary: Summary, arms: Indices, longest: int | None) -> list[dict[str, str]]:
    """One row of a table for each of these arms."""
    counts, active = summary.counts, summary.view.active
    return [
        {
            "arm": printable(summary.view.arms[arm], longest),
            "pulls": f"{counts.pulls[arm]:,}",
            "successes": f"{counts.successes[arm]:,}",
            "failures": f"{counts.failures[arm]:,}",
            "mean": means(summary.view, summary.mean[arm]),
            "interval": means(summary.view, lower, upper),
            "best": chance(summary.probability_best[arm]) if active[arm] else "",
            "note": _note(summary, arm),
        }
        for arm, lower, upper in zip(arms, *summary.interval(arms), strict=True)
    ]


def lift_rows(verdict: Verdict, arms: Indices) -> list[dict[str, str]]:
    """One row for each of these arms, or none at all while there is no lift to give."""
    view, rows = verdict.summary.view, []
    if view.settings.baseline is None or np.isnan(verdict.lifts.estimate).all():
        return []
    for arm in arms.tolist():
        lift, lower, upper = (_lift(each[arm]) for each in verdict.lifts)
        interval = f"{lower or '…'} to {upper or '…'}" if lower or upper else ""
        if view.arms[arm] == view.settings.baseline:
            lift, interval = "baseline", ""
        rows.append({"lift": lift, "interval": interval})
    return rows


def _lift(ratio: float) -> str:
    return "" if np.isnan(ratio) else f"{ratio:+z,.{int(abs(ratio) < 0.1)}%}"


def leader_row(summary: Summary) -> dict[str, str]:
    """One row of a table, about an experiment or a segment."""
    leader = summary.leader
    return {
        "name": printable(summary.counts.segment or summary.view.name),
        "pulls": f"{summary.pulls:,}",
        "leader": "" if leader is None else printable(summary.view.arms[leader], 40),
        "best": "" if leader is None else chance(summary.probability_best[leader]),
    }


def features(found: Personalisation) -> str:
    """The features that matter, each with the share of the reward that it is worth."""
    named = [each for each in found.features[:_FEATURES] if each.worth >= 0.0005]
    if not named:
        return "no feature changes the best arm so far"
    listed = ", ".join(f"{printable(name, 40)} {worth:.1%}" for name, worth in named)
    return f"{listed} (the reward that would be lost without each)"


def forecast(found: Personalisation) -> str:
    return (
        f"{percent(found.personal_mean)} with each visitor's best arm, "
        f"{percent(found.single_mean)} with the best single arm, "
        f"{percent(found.even_mean)} with an even split"
    )


def audience_rows(found: Personalisation) -> list[dict[str, str]]:
    return [
        {
            "name": f"{printable(each.feature, 40)}: {printable(each.value, 40)}",
            "leader": printable(each.arm, 48),
            "best for": f"{each.agreement:.0%}",
            "mean": percent(each.mean),
            "share": f"{each.share:.0%}",
        }
        for each in found.audiences
    ]
