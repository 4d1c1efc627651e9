"""Recording decisions that were made elsewhere."""

from typing import NamedTuple

import numpy as np

from thompson_agent.bandit.arrays import Floats, Indices
from thompson_agent.core.batch import UNSTAMPED
from thompson_agent.core.refusals import Reason
from thompson_agent.engine.id_index import Digests, digests_of, first_copies
from thompson_agent.engine.join.parts import Parts
from thompson_agent.engine.join.rules import why_mismatch
from thompson_agent.engine.join.store import ANSWERED, OVERDUE, PLACEHOLDER, STAMPED
from thompson_agent.engine.run import Fate, Run, Times
from thompson_agent.models.protocol import Pulls

_NAMELESS_SEED = 1


class Forerunners(NamedTuple):
    """What placeholders held: rewards that were counted before their impression came."""

    at: Indices
    """The position of each one's impression in the run."""
    arms: Indices
    amounts: Floats
    stamps: Times
    arrivals: Times


class Recorded(NamedTuple):
    at: Indices
    """The positions of the impressions that have become rows."""
    rows: Indices
    forerunners: Forerunners | None


def record_impressions(parts: Parts, run: Run, at: Indices, arms: Indices) -> Recorded:
    """Ends each of these impressions. `arms` has the slot of every event of the run."""
    store, ids = parts.impressions, run.events.decision_id
    if len(parts.own):
        at = _drop_own_decisions(parts, run, at, arms)
    digests = _digests(parts, ids[at].tolist())
    known = store.find(digests)
    is_new = known < 0
    if len(found := (~is_new).nonzero()[0]):
        is_new[found] = store.get("state", known[found]) & PLACEHOLDER > 0
    firsts = first_copies(digests)
    fresh = at[is_new & (firsts == np.arange(len(at)))]
    fresh, rows = _add_rows(parts, run, run.first_copies(fresh), arms, digests, at)

    if len(others := run.still_open(at).nonzero()[0]):
        known_now = store.find(digests[others])
        # A copy of an impression that was refused for a limit is past that limit too.
        is_pull = known_now >= 0
        is_pull[is_pull] = store.get("state", known_now[is_pull]) & PLACEHOLDER == 0
        run.refuse_like(at[others[~is_pull]], at[firsts[others[~is_pull]]])
        _end_repeats(parts, run, at[others[is_pull]], arms, store.get("arm", known_now[is_pull]))
    if not len(found):
        return Recorded(fresh, rows, None)
    return Recorded(fresh, rows, _empty_placeholders(parts, fresh, known[at.searchsorted(fresh)]))


def _digests(parts: Parts, ids: list[str | None]) -> Digests:
    """An impression with a unit needs no id. It gets one that no event can name."""
    if None not in ids:
        return digests_of(ids)  # type: ignore[arg-type]
    digests = digests_of(each or "" for each in ids).copy()
    nameless = np.array([each is None for each in ids])
    first = int(parts.rng.integers(2**62))
    numbers = range(first, first + np.count_nonzero(nameless))
    digests[nameless] = digests_of(map(str, numbers), _NAMELESS_SEED)
    return digests


def _drop_own_decisions(parts: Parts, run: Run, at: Indices, arms: Indices) -> Indices:
    """An impression of one of the agent's own decisions is no second pull."""
    rows = parts.own.find([each or "" for each in run.events.decision_id[at].tolist()])
    is_own = rows >= 0
    _end_repeats(parts, run, at[is_own], arms, parts.own.get("arm", rows[is_own]))
    return at[~is_own]


def _end_repeats(parts: Parts, run: Run, at: Indices, arms: Indices, decided: Indices) -> None:
    run.end(at, Fate.REPEAT)
    differs = arms[at] != decided
    ids, theirs = (
        run.events.decision_id,
        dict(zip(at[differs].tolist(), decided[differs], strict=True)),
    )
    run.refuse(
        at[differs],
        Reason.ARM_MISMATCH,
        lambda each: why_mismatch(parts, ids[each], arms[each], theirs[each]),
    )


def _add_rows(
    parts: Parts, run: Run, at: Indices, arms: Indices, digests: Digests, among: Indices
) -> tuple[Indices, Indices]:
    """Returns those that had room, and their rows. `digests` are those of the events `among`."""
    store, room = parts.impressions, parts.room(parts.impressions)
    run.refuse(at[room:], Reason.LIMIT, lambda _: parts.why_no_room())
    at, segments = parts.admit_segments(run, at[:room])
    events = run.events if len(at) == len(run.events) else run.events.take(at)
    arrivals, stamps = run.arrivals[at], run.stamps[at]
    states = STAMPED * (events.timestamp != UNSTAMPED)
    if parts.implicit:
        states |= OVERDUE * (stamps < arrivals - parts.settings.window)
    kept = {}
    if parts.model.columns:
        pulls = Pulls.of_impressions(events, arms[at], parts.catalogue.active, parts.settings)
        kept = parts.model.keep(parts.model.encode(events), pulls)
    rows = store.record(
        digests if len(at) == len(among) else digests[among.searchsorted(at)],
        arrivals,
        stamps,
        arm=arms[at],
        segment=segments,
        state=states,
        position=events.position,
        **kept,
    )
    if len(with_unit := events.present("unit")):
        store.add_units(rows[with_unit], digests_of(events.unit[with_unit].tolist()))
    parts.outcomes.pull(store, rows, at)
    run.end(at, Fate.APPLIED, segments)
    return at, rows


def _empty_placeholders(parts: Parts, at: Indices, rows: Indices) -> Forerunners | None:
    """Retracts the rewards of the placeholders that these impressions replace. −1 is none."""
    store, which = parts.impressions, (rows >= 0).nonzero()[0]
    which = which[store.get("state", rows[which]) & ANSWERED > 0]
    if not len(rows := rows[which]):
        return None
    stamps = store.stamps(rows) + np.nan_to_num(store.get("wait", rows), neginf=0).astype(np.int64)
    arms, amounts = store.get("arm", rows).astype(np.intp), store.get("reward", rows)
    forerunners = Forerunners(at[which], arms, amounts, stamps, store.arrivals(rows))
    parts.outcomes.retract(store, rows, None)
    return forerunners
