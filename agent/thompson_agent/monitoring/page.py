"""The status page: one self-contained document, and the data that it polls for."""

import base64
import functools
import hashlib
import heapq
import time
from collections.abc import Mapping, Sequence
from importlib.resources import files

import numpy as np
import orjson
from scipy.special import betainc, betaincinv

from thompson_agent.analysis.history import gains_over_time, history_of
from thompson_agent.analysis.summary import Summary, largest_segments
from thompson_agent.analysis.traffic import busiest_arm
from thompson_agent.analysis.verdict import Verdict
from thompson_agent.core.events import Refused
from thompson_agent.core.printable import duration, printable
from thompson_agent.engine.view import ExperimentView, SegmentView
from thompson_agent.monitoring import sentences, wording
from thompson_agent.monitoring.elsewhere import Elsewhere
from thompson_agent.monitoring.monitor import Monitor
from thompson_agent.monitoring.server import Response

_LISTED = 50
"""Experiments in the list, and arms on one page of the table."""
_DRAWN = 8
"""Arms in the charts: as many as colours can tell apart."""
_SEGMENTS = 10
_NAME_LENGTH = 120

Json = dict[str, object]


@functools.cache
def document() -> Response:
    static = files(__package__) / "static"
    html, style, charts, page = (
        (static / name).read_text("utf-8")
        for name in ("index.html", "page.css", "charts.js", "page.js")
    )
    script = charts + page
    html = html.replace("<style></style>", f"<style>{style}</style>")
    html = html.replace("<script></script>", f"<script>{script}</script>")
    policy = (
        "default-src 'none'; connect-src 'self'; img-src data:; "
        f"style-src '{_digest(style)}'; script-src '{_digest(script)}'"
    )
    return Response(html.encode(), "text/html; charset=utf-8", policy=policy)


def _digest(text: str) -> str:
    return "sha256-" + base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()


def page_data(monitor: Monitor, elsewhere: Elsewhere, query: Mapping[str, str]) -> Response:
    """`experiment` is shown, or its `segment`, from row `offset`.

    `find`, `arm` and `find_segment` filter the three lists.
    """
    owned = monitor.owned()
    homes = elsewhere.homes(() if monitor.unhealthy() else monitor.last_snapshots.keys())
    views = {name: view for home in homes for name, view in home.views.items()} | dict(owned)
    find = query.get("find", "").casefold()
    matching = [name for name in views if find in name.casefold()]
    listed = heapq.nsmallest(_LISTED, matching)
    name = query.get("experiment") or min(views, default="")
    read_at = [home.read_at for home in homes if name in home.views and name not in owned]
    shown = views.get(name)
    body = {
        "version": monitor.version,
        "fault": monitor.unready(),
        "lag": sum(monitor.unread.values()),
        "dead_letters": monitor.reasons.total(),
        "known": len(views),
        "looking": not elsewhere.has_read,
        "unread": elsewhere.fault,
        "copy_age": duration(max(time.time() - read_at[0], 1)) if read_at else None,
        "unlisted": len(matching) - len(listed),
        "experiments": [_entry(views[each]) for each in listed],
        "experiment": shown and _experiment(shown, query),
        "refusals": _refusals(shown.refusals if shown else (), monitor.refusals),
    }
    return Response(orjson.dumps(body, option=orjson.OPT_SERIALIZE_NUMPY), "application/json")


def _experiment(view: ExperimentView, query: Mapping[str, str]) -> Json:
    """A segment that is not there gives the whole experiment."""
    wanted = query.get("segment")
    part = next((each for each in view.segments if each.segment == wanted), view.segments[0])
    verdict, figures = _figures(view, part)
    return figures | {"table": _table(verdict, query), "segments": _segments(view, query)}


@functools.lru_cache(maxsize=2)
def _figures(view: ExperimentView, part: SegmentView) -> tuple[Verdict, Json]:
    summary = Summary(view, part)
    verdict, drawn = Verdict(summary), _drawn(summary)
    history = history_of(verdict, drawn)
    return verdict, {
        "name": view.name,
        "label": printable(view.name),
        "segment": part.segment and printable(part.segment),
        "verdict": sentences.standing(verdict),
        "is_proven": verdict.winner is not None,
        "outlook": sentences.outlook(verdict),
        "checks": [each._asdict() for each in verdict.failed_checks],
        "notices": [each.text for each in verdict.notices],
        "scale": wording.scale(view),
        "asides": wording.asides(view),
        "is_money": view.settings.traits.learns_amounts,
        "pulls": summary.pulls,
        "pending": part.pending,
        "gain": sentences.gain(verdict),
        "gains": [(at, *gain[:3]) for at, gain in gains_over_time(verdict)],
        "regret": view.expected_regret if verdict.is_personal else summary.estimated_regret,
        "is_personal": verdict.is_personal,
        "personalisation": _personalisation(verdict),
        "delay": view.delay and duration(view.delay.median),
        "delay_p90": view.delay and duration(view.delay.p90),
        "trend": [each._asdict() for each in summary.trend.stretches],
        "compares_in_periods": view.settings.compares_in_periods,
        "positions": view.position_weights,
        "position_source": wording.position_source(view),
        "curves": [_curve(summary, arm) for arm in drawn],
        "history": history and history._asdict(),
    }


def _personalisation(verdict: Verdict) -> Json | None:
    if (found := verdict.personalisation) is None:
        return None
    words = {"features": wording.features(found), "forecast": wording.forecast(found)}
    return {**words, "rows": wording.audience_rows(found)}


def _segments(view: ExperimentView, query: Mapping[str, str]) -> Json:
    find = query.get("find_segment", "").casefold()
    parts = largest_segments(view, None)
    parts = [part for part in parts if find in str(part.counts.segment).casefold()]
    rows = [{**wording.leader_row(part), "key": part.counts.segment} for part in parts[:_SEGMENTS]]
    return {"rows": rows, "count": len(view.segments) - 1, "size": _SEGMENTS}


def _refusals(own: Sequence[Refused], here: Sequence[Refused]) -> list[Json]:
    """The experiment's, and this agent's others, such as events that could not be read at all."""
    newest = sorted([*own, *(each for each in here if each not in own)], reverse=True)
    return [each._asdict() | {"is_own": each in own} for each in newest]


def _entry(view: ExperimentView) -> Json:
    """One item of the list. It shows the traffic, so that it costs no integral."""
    detail = wording.counted(int(np.count_nonzero(view.active)), "arm")
    if view.dormant:
        detail += " · not in the config"
    elif busiest := busiest_arm(view):
        top, share = busiest
        detail += f" · {share:.0%} to {printable(view.arms[top], 24)}"
    return {"name": view.name, "label": printable(view.name), "detail": detail}


def _drawn(summary: Summary) -> list[int]:
    """The likeliest best and the most pulled, in an order that does not jump about."""
    likeliest = summary.ranking[: _DRAWN // 2]
    most_pulled = np.lexsort((-summary.counts.pulls, ~summary.view.active))[:_DRAWN]
    return sorted(list(dict.fromkeys([*likeliest.tolist(), *most_pulled.tolist()]))[:_DRAWN])


def _curve(summary: Summary, arm: int) -> Json:
    alpha, beta = summary.counts.alpha[arm], summary.counts.beta[arm]
    start, end = summary.stretched(betaincinv(alpha, beta, [0.0005, 0.9995]))
    low, high = summary.counts.span
    steps = ((np.linspace(start, end, 65) - low) / (high - low)).clip(0, 1)
    # Steps of the cdf stay finite where the density does not.
    mass = np.nan_to_num(np.diff(betainc(alpha, beta, steps)))
    return {
        "arm": printable(summary.view.arms[arm], _NAME_LENGTH),
        "chance": summary.probability_best[arm],
        "tried": summary.is_tried[arm],
        "best": wording.chance(summary.probability_best[arm]) if summary.view.active[arm] else "",
        "mean": wording.means(summary.view, summary.mean[arm]),
        "start": start,
        "end": end,
        "heights": (mass / max(mass.max(), 1e-300)).round(3),
    }


def _table(verdict: Verdict, query: Mapping[str, str]) -> Json:
    summary = verdict.summary
    arms, names = summary.ranking, summary.view.arms
    if find := query.get("arm", "").casefold():
        arms = arms[np.array([find in names[arm].casefold() for arm in arms], bool)]
    wanted = query.get("offset", "")
    offset = int(wanted) if wanted.isdecimal() and len(wanted) < 9 else 0
    offset = min(offset, max(len(arms) - 1, 0)) // _LISTED * _LISTED
    page = arms[offset : offset + _LISTED]
    return {
        "rows": wording.arm_rows(summary, page, _NAME_LENGTH),
        "lifts": wording.lift_rows(verdict, page),
        "bars": summary.probability_best[page].round(3),
        "offset": offset,
        "size": _LISTED,
        "matching": len(arms),
        "arms": len(names),
    }
