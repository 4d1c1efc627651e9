"""Hypothesis strategies for input that is right, nearly right or damaged."""

import json

from hypothesis import settings
from hypothesis import strategies as st

from tests.support.engines import START


def seeded(examples):
    return settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=["too_slow"],
    )


ODD_VALUES = (
    *(None, "", " ", "abc", "1", "0.5", "true", "1.000", "\ud800", "a\nb", "x" * 256, "x" * 257),
    *(True, False, 0, 1, -1, 2, 7, 0.0, 0.5, 7.0, 201, 10**6 + 1, 10**15, 2**63, 2**64, 10**30),
    *(float("nan"), float("inf"), 1e308, [], {}, ["a"], ["zz", 7], [None], [1, 2], {"a": 1}),
)
USUAL_VALUES = {
    "type": ("reward", "request", "impression", "identify", "arms", "control"),
    "experiment": ("home", "home", "new"),
    "event_id": ("e1", "e2", "e3", 4),
    "timestamp": (
        *(START, START // 1000 + 5, START + 3_600_000),
        *("2026-01-01 00:01:00", 0, "2099-01-01"),
    ),
    "segment": ("de", "fr"),
    "arm": ("a", "b", 7, "zz"),
    "decision_id": ("d1", "d2", "d3"),
    "reward": (0, 1, 0.3),
    "trials": (10, 10**15),
    "successes": (0, 3),
    "probability": (0.5, 1),
    "restricted": (True, False),
    "unit": ("u1", "u2", 3),
    "previous_unit": ("u1", "u2", 3),
    "position": (1, 2),
    "arm_count": (2, 3),
    "fallback": (True, False),
    "request_id": ("r1", "r2"),
    "count": (1, 3),
    "slate": (1, 2, 5),
    "eligible": (["a"], ["b", "zz"]),
    "exclude": (["a"], ["a", "b", 7]),
    "add": (["a"], ["d"]),
    "retire": (["b"], ["b", 7]),
    "prior": ("fitted", [1, 99]),
    "action": ("pause", "resume", "reset", "delete"),
}
GOOD_EVENTS = (
    {"arm": "a", "reward": 1},
    {"decision_id": "d1", "reward": 1},
    {"arm": "b", "trials": 10, "successes": 3},
    {"type": "request"},
    {"type": "impression", "decision_id": "d1", "arm": "a"},
    {"type": "identify", "unit": "u1", "previous_unit": "u2"},
    {"type": "arms", "add": ["d"]},
    {"type": "arms", "retire": ["a"]},
    {"type": "control", "action": "pause", "arm": "a"},
    {"type": "control", "action": "resume"},
)

_usual = st.sampled_from([(key, each) for key, values in USUAL_VALUES.items() for each in values])
_odd = st.tuples(st.sampled_from(list(USUAL_VALUES)), st.sampled_from(ODD_VALUES))
records = st.builds(
    lambda good, usual, odd: {"experiment": "home", **good, **dict(usual), **dict(odd)},
    st.sampled_from(GOOD_EVENTS),
    st.lists(_usual, max_size=4),
    st.lists(_odd, max_size=1),
)
"""Events that are right, or nearly."""

WRAPPINGS = {
    "array": lambda items: json.dumps(items).encode(),
    "indented": lambda items: json.dumps(items, indent=2).encode(),
    "lines": lambda items: "\r\n".join(map(json.dumps, items)).encode(),
    "marked lines": lambda items: "\n\n".join(map(json.dumps, items)).encode("utf-8-sig"),
    "utf-16": lambda items: json.dumps(items).encode("utf-16"),
    "concatenated": lambda items: "".join(map(json.dumps, items)).encode(),
    "concatenated, indented": lambda items: "".join(
        json.dumps(i, indent=1) for i in items
    ).encode(),
    "batch": lambda items: json.dumps({"batch": items, "sentAt": "2026-01-01"}).encode(),
    "encoded twice": lambda items: json.dumps(json.dumps(items)).encode(),
    "items encoded twice": lambda items: json.dumps([*map(json.dumps, items)]).encode(),
    "registry": lambda items: b"\0\0\0\0\n" + json.dumps(items).encode(),
    "connect": lambda items: json.dumps({"schema": None, "payload": items}).encode(),
    "connect text": lambda items: json.dumps({"schema": {}, "payload": json.dumps(items)}).encode(),
    "cloud event": lambda items: json.dumps(
        {"specversion": "1.0", "type": "t", "source": "/s", "id": "1", "data": items}
    ).encode(),
}
batches = st.builds(
    lambda wrapping, items: (WRAPPINGS[wrapping](items), len(items)),
    st.sampled_from(list(WRAPPINGS)),
    st.lists(records, min_size=1, max_size=4),
)
"""A message, and the number of events in it."""

damaged = st.builds(
    lambda batch, at, cut, junk: batch[0][:at] + junk + batch[0][at + cut :],
    batches,
    st.integers(0, 150),
    st.sampled_from([0, 1, 5, 1000]),
    st.binary(max_size=3) | st.sampled_from([b"\n", b"\r", b"[", b"{", b'"', b"\0"]),
)
