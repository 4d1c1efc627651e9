"""From format 1 to format 2.

This module spells out both formats in full. It must not follow the engine as that changes.
"""

import struct
from collections.abc import Iterator
from typing import Any

import msgspec
import numpy as np
import orjson

from thompson_agent.core.arrays import Array
from thompson_agent.core.columns import pack_columns
from thompson_agent.snapshots.cells import numbered

_Cells = dict[str, bytes]

_UNCHANGED = ("settings", "arms", "segments", "delays")
_COUNTS = ("arm", "pulls", "successes", "failures", "claimed", "wins", "losses")
"""The numbers in a record of `counts/N`. Wins and losses are successes and failures by weight."""
_ROWS = [("arm", "<u2"), ("segment", "<u2"), ("elapsed", "<u4")]
_OUTSIDE_ROWS = [*_ROWS, ("stamp", "<i8"), ("id", "V16")]
_ANSWERS = [("row", "<u2"), ("share", "<f4"), ("state", "u1"), ("delay", "u1")]
_LOST, _WON, _UNSHOWN = 1, 2, 4
"""The bits of a row's state in format 1."""
_ANSWERED, _SUCCESS, _PLACEHOLDER, _STAMPED = 1, 2, 4, 8
"""The same in format 2."""
_REWARD, _REQUEST = 0, 3
_FOREVER = 2**62


def to_format_2(old: _Cells) -> _Cells:
    head, settings = orjson.loads(old["head"]), orjson.loads(old["settings"])["settings"]
    new = {
        name: data for name, data in old.items() if name in _UNCHANGED or name.startswith("ids/")
    }
    marks, waiting = {}, []
    for family in ("decisions", "impressions"):
        end, closed, silent_from, silent_to = head["evidence"][family]
        chunks = numbered(old, family)
        marks[family] = {
            "first": chunks[0][0] if chunks else end,
            "end": end,
            "closed": closed,
            "silent_from": silent_from,
            "silent_to": min(silent_to, _FOREVER),
        }
        for first, label, data in chunks:
            answers = old.get(f"{family}-answers/{first}", b"")
            rows, changes = _chunk(family, label, data, answers, settings["reward_range"])
            new[f"{family}/{first}/{label}"] = pack_columns(rows)
            if len(changes["row"]):
                new[f"{family}-changes/{first}"] = pack_columns(changes)
            waits = rows["state"] & (_ANSWERED | _PLACEHOLDER) == 0
            waits &= np.arange(first, first + len(waits)) >= closed
            waiting.append((rows["segment"][waits], rows["arm"][waits]))
    new |= _tables(old, waiting, had_silence=any(each["silent_to"] for each in marks.values()))
    new |= _waiting_events(old)
    new["head"] = orjson.dumps(_head(old, head, marks))
    return new


def _head(old: _Cells, head: dict[str, Any], stores: dict[str, Any]) -> dict[str, Any]:
    evidence, score, loop = head["evidence"], head["score"], head["loop"]
    ids = numbered(old, "ids")
    return {
        "joiner": {
            **stores,
            "decay": dict(zip(("origin", "clock"), evidence["decay"], strict=True)),
            "delays": evidence["delays"],
            "version": evidence["version"],
            "pushed_out": evidence["pushed_out"],
            "by_arm": evidence["arm_only"],
            "rewards": score["rewards"],
            "unmatched_rewards": score["unmatched_rewards"],
        },
        "decider": {
            "owed": loop["owed"],
            "topped_up_at": -1 if loop["top_up"] else stores["decisions"]["closed"],
            "ignored_names": score["ignored_names"],
        },
        "ids": {
            "pushed_out": head["ids_pushed_out"],
            "format_1_end": ids[-1][0] + len(ids[-1][2]) // 16 if ids else 0,
        },
        "regret": [score["expected_regret"], score["true_regret"]],
        "forgotten_pulls": score["forgotten_pulls"],
        "paused_on": head["paused_on"],
        "allocation": head["allocation"],
    }


def _blocks(data: bytes, layout: list[tuple[str, str]]) -> dict[str, Array]:
    """Joins blocks, each a count and then that many entries of every column in turn."""
    columns, at = {name: [np.zeros(0, dtype)] for name, dtype in layout}, 0
    while at < len(data):
        (count,), at = struct.unpack_from("<I", data, at), at + 4
        for name, dtype in layout:
            columns[name].append(np.frombuffer(data, dtype, count, at))
            at += columns[name][-1].nbytes
    return {name: np.concatenate(parts) for name, parts in columns.items()}


def _chunk(
    family: str, label: str, data: bytes, stored_answers: bytes, reward_range: list[float]
) -> tuple[dict[str, Array], dict[str, Array]]:
    """The rows of a chunk, and the changes that give them their answers."""
    rows = _blocks(data, _OUTSIDE_ROWS if family == "impressions" else _ROWS)
    states = np.full(len(rows["arm"]), _STAMPED, np.uint8)
    if family == "impressions":
        # An impression with no stamp of its own was given that of its arrival, or an earlier one.
        arrivals = rows["elapsed"].astype(np.int64) + int(label.rpartition("-")[2], 16)
        states[rows["stamp"] == arrivals] = 0
    answers = _blocks(stored_answers, _ANSWERS)
    answered, latest = np.unique(answers["row"][::-1], return_index=True)
    share, before, delay = (answers[name][::-1][latest] for name in ("share", "state", "delay"))
    bits = (
        (before & (_LOST | _WON) > 0) * _ANSWERED
        + (before & _WON > 0) * _SUCCESS
        + (before & _UNSHOWN > 0) * _PLACEHOLDER
    )
    states[answered] |= bits.astype(np.uint8)
    low, high = reward_range
    changes = {
        "row": answered,
        "state": states[answered],
        "reward": low + share.astype(np.float64).round(7) * (high - low),
        # When the reward happened was not kept. It stays the first.
        "wait": np.full(len(answered), -np.inf, np.float32),
        "delay": delay,
    }
    return rows | {"state": states}, changes


def _tables(old: _Cells, waiting: list[tuple[Array, Array]], had_silence: bool) -> _Cells:
    """In format 1, segment 0 was the whole experiment. Now it is what the others leave of that."""
    segments = 1 + len(old.get("segments", b"").splitlines())
    arms = len(dict(map(orjson.loads, old.get("arms", b"").splitlines())))
    table = np.zeros((len(_COUNTS), segments, arms))
    for segment, _, data in numbered(old, "counts"):
        records = np.frombuffer(data, "<f8").reshape(-1, len(_COUNTS))
        table[:, segment, records[:, 0].astype(np.intp)] = records.T
    table[:, 0] -= table[:, 1:].sum(axis=1)
    _, pulls, successes, failures, claimed, wins, losses = table
    closed = pulls.copy()
    for place in waiting:
        np.subtract.at(closed, place, 1)
    # Which failures came from silence was not kept. At most, all of the closed pulls did.
    silent = np.clip(np.minimum(failures, closed), 0, None) * had_silence
    place = (table[1:] != 0).any(axis=0).nonzero()

    def packed(**columns: Array) -> bytes:
        where = {"segment": place[0].astype(np.uint16), "arm": place[1].astype(np.uint16)}
        block = where | {name: values[place] for name, values in columns.items()}
        return pack_columns(block) if len(place[0]) else b""

    return {
        "counts": packed(pulls=pulls, successes=successes, failures=failures),
        "claims": packed(
            claimed=np.maximum(claimed, 0),
            silent=silent,
            silent_weight=silent * losses / np.maximum(failures, 1),
        ),
        "model": packed(
            successes=successes,
            failures=failures,
            weighted_successes=wins,
            weighted_failures=losses,
        ),
    }


def _waiting_events(old: _Cells) -> _Cells:
    cells = {}
    for ticket, arrival, fields in _events(old, "held"):
        cells[f"held/{ticket}"] = msgspec.msgpack.encode([arrival, fields | {"kind": _REWARD}])
    requests = [
        fields | {"kind": _REQUEST, "count": left} for _, left, fields in _events(old, "queue")
    ]
    if requests:
        cells["queue/0"] = msgspec.msgpack.encode(requests)
    return cells


def _events(old: _Cells, family: str) -> Iterator[tuple[int, int, dict[str, Any]]]:
    """Each event's ticket, the number that was kept with it, and its fields."""
    for ticket, _, data in numbered(old, family):
        header, _, raw = data.partition(b"\n")
        number, origin, values = orjson.loads(header)
        fields = dict(zip(("topic", "partition", "offset", "arrival"), origin, strict=True))
        fields |= {name: value for name, value in values.items() if value is not None}
        yield ticket, number, fields | {"raw": raw}
