"""What `status` prints: tables for people, and JSON for programs."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
from rich import box
from rich.console import RenderableType
from rich.table import Table
from rich.text import Text

from thompson_agent.analysis.audiences import Personalisation
from thompson_agent.analysis.summary import Summary, largest_segments
from thompson_agent.analysis.verdict import Verdict
from thompson_agent.config.values import format_duration
from thompson_agent.core.printable import printable
from thompson_agent.monitoring import sentences, wording

ARMS = 40
SEGMENTS = 10
EXPERIMENTS = 20
"""Unless all is asked for, more experiments than this get one line each."""

_HEADINGS = {"interval": "95% interval", "best": "P(best)"}
_WORDS = ("arm", "name", "leader")
_NAME_LENGTH = 48


def as_json(summary: Summary) -> dict[str, object]:
    view, counts = summary.view, summary.counts
    verdict = Verdict(summary)
    gain = verdict.reported_gain
    lower, upper = summary.interval(np.arange(len(view.arms)))
    columns = {
        "active": view.active,
        "pulls": counts.pulls,
        "successes": counts.successes,
        "failures": counts.failures,
        "mean": summary.mean,
        "probability_best": summary.probability_best,
        "lower": lower,
        "upper": upper,
        "alpha": counts.alpha,
        "beta": counts.beta,
        **{
            name: np.where(np.isnan(values), np.array(None), values)
            for name, values in zip(
                ("lift", "lift_lower", "lift_upper"), verdict.lifts, strict=True
            )
        },
    }
    rows = zip(view.arms, *(column.tolist() for column in columns.values()), strict=True)
    entry: dict[str, object] = {
        "experiment": view.name,
        "segment": counts.segment,
        "pending": counts.pending,
        "leader": None if summary.leader is None else view.arms[summary.leader],
        "winner": None if verdict.winner is None else view.arms[verdict.winner],
        "held_back_by": verdict.held_back_by,
        "verdict": sentences.standing(verdict),
        "stopping_risk": summary.risk,
        "estimated_regret": summary.estimated_regret,
        "estimated_gain": gain[0],
        "gain_lower": gain[1],
        "gain_upper": gain[2],
        "gain_coverage": gain[3],
        "arms_without_feedback": [view.arms[arm] for arm in summary.silent],
    }
    if counts.segment is None:
        entry |= {
            "expected_regret": view.expected_regret,
            "true_regret": view.true_regret,
            "rewards": view.rewards,
            "held": view.held,
            "unmatched_rewards": view.unmatched_rewards,
            "unattributed_rewards": view.unattributed_rewards,
            "fallbacks": view.fallbacks,
            "forgotten_pulls": view.forgotten_pulls,
            "paused_on": view.paused_on,
            "dormant": view.dormant,
            "delay": view.delay and dataclasses.asdict(view.delay),
            "trend": "shared" if view.settings.compares_in_periods else "none",
            "period_effects": [each._asdict() for each in summary.trend.stretches],
            "position_weights": view.position_weights,
            "feedback_stopped": view.feedback_stopped,
            "design_effect": view.design_effect,
            "baseline": view.settings.baseline,
            "outlook": verdict.outlook and verdict.outlook._asdict(),
            "refusals": [each._asdict() for each in view.refusals],
            "personalisation": _personalisation(verdict.personalisation),
            "warnings": sentences.warnings(summary),
        }
    return entry | {"arms": [dict(zip(("arm", *columns), row, strict=True)) for row in rows]}


def _personalisation(found: Personalisation | None) -> dict[str, object] | None:
    if found is None:
        return None
    return found._asdict() | {
        "features": [each._asdict() for each in found.features],
        "audiences": [each._asdict() for each in found.audiences],
    }


def as_text(summaries: Sequence[Summary], everything: bool) -> Iterator[RenderableType]:
    if not summaries:
        yield Text("No experiment has any state yet.")
    elif len(summaries) > EXPERIMENTS and not everything:
        yield from _overview(summaries)
    else:
        for index, summary in enumerate(summaries):
            if index:
                yield Text()
            yield from _experiment(summary, everything)


def _overview(summaries: Sequence[Summary]) -> Iterator[RenderableType]:
    rows = [wording.leader_row(each) | {"name": _title(each)} for each in summaries]
    yield _table(rows, name="experiment")
    for summary in summaries:
        yield from _warnings(Verdict(summary), f"{_title(summary)}: ")
    yield Text("--experiment NAME shows the arms of one, and --all those of each.", "dim")


def _experiment(summary: Summary, everything: bool) -> Iterator[RenderableType]:
    view, verdict = summary.view, Verdict(summary)
    yield Text.assemble((_title(summary), "bold"), ": ", sentences.standing(verdict))
    arms = summary.ranking[: None if everything else ARMS]
    if len(arms):
        rows = wording.arm_rows(summary, arms, None if everything else _NAME_LENGTH)
        for row in rows:
            # Beside the name: a column that is nearly always empty would cost the names their room.
            if note := row.pop("note"):
                row["arm"] += f" ({note})"
        yield _table(rows)
        if lifts := wording.lift_rows(verdict, arms):
            named = [{"arm": row["arm"], **lift} for row, lift in zip(rows, lifts, strict=True)]
            yield Text()
            yield _table(named, interval="interval at any look")
    if left_out := len(view.arms) - len(arms):
        pulls = wording.counted(int(summary.counts.pulls[summary.ranking[ARMS:]].sum()), "pull")
        yield Text(f"… and {wording.counted(left_out, 'more arm')}, with {pulls} (--all)", "dim")
    for heading, text in _facts(verdict):
        yield Text.assemble((f"{heading:<9}", "dim"), text)
    if scale := wording.scale(view):
        yield Text(scale, "dim")
    yield from _warnings(verdict)

    if (found := verdict.personalisation) and found.audiences:
        yield _table(wording.audience_rows(found), name="visitors", leader="best arm")
    if summary.counts.segment is None and len(view.segments) > 1:
        parts = largest_segments(view, None if everything else SEGMENTS)
        yield _table([wording.leader_row(part) for part in parts], name="segment")
        if left_out := len(view.segments) - 1 - len(parts):
            yield Text(f"… and {wording.counted(left_out, 'more segment')} (--all)", "dim")


def _warnings(verdict: Verdict, title: str = "") -> Iterator[Text]:
    for kind, text in verdict.failed_checks:
        yield Text(f"Warning: {title}{text} (check {kind})", "yellow")
    for notice in verdict.notices:
        yield Text(f"Note: {title}{notice.text}", "cyan")


def _facts(verdict: Verdict) -> Iterable[tuple[str, str]]:
    summary = verdict.summary
    view, whole = summary.view, summary.counts.segment is None
    window = format_duration(view.settings.window)
    pulls = f"{summary.pulls:,}, with {summary.counts.pending:,} pending in a window of {window}"
    yield "Pulls", pulls
    if whole and view.held:
        yield "Held", f"{wording.counted(view.held, 'reward')} with no decision yet"
    if whole and (asides := wording.asides(view)):
        yield "Also", asides
    regret = f"{summary.estimated_regret:,.1f} in hindsight"
    if whole:
        regret += f", {view.expected_regret:,.1f} expected"
        regret += "" if view.true_regret is None else f", {view.true_regret:,.1f} true"
    if not verdict.is_personal:
        yield "Regret", regret
    elif whole:  # Hindsight would set every pull against one arm.
        yield "Regret", f"{view.expected_regret:,.1f} expected"
    if found := verdict.personalisation:
        yield "Features", wording.features(found)
        yield "Forecast", wording.forecast(found)
    yield "Gain", " ".join(sentences.gain(verdict))
    if summary.leader is not None and not verdict.is_personal and not verdict.failed_checks:
        risk = "under 0.001%" if summary.risk < 1e-5 else wording.percent(summary.risk, 2)
        leader = printable(view.arms[summary.leader], _NAME_LENGTH)
        yield "Risk", f"keeping only {leader} is expected to lose {risk} of the reward"
    if outlook := sentences.outlook(verdict):
        yield "Outlook", outlook
    if view.delay:
        yield "Delay", wording.delay(view.delay)
    if len(summary.trend.stretches) > (not view.settings.compares_in_periods):
        yield "Trend", wording.trend(summary.trend)
    if view.position_weights:
        yield "Slates", wording.positions(view)


def _title(summary: Summary) -> str:
    segment = summary.counts.segment
    return printable(summary.view.name + ("" if segment is None else f" / {segment}"))


def _table(rows: Sequence[Mapping[str, str]], **headings: str) -> Table:
    """Entries are `Text`, which is never read as markup. They fold, and are never cut."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, padding=(0, 0, 0, 1), header_style="dim")
    for key in rows[0]:
        table.add_column(
            (_HEADINGS | headings).get(key, key),
            justify="left" if key in _WORDS else "right",
            overflow="fold",
            max_width=80,
        )
    for row in rows:
        table.add_row(*map(Text, row.values()))
    return table
