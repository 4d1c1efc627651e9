"""The input as docs/events.md reads it: its events, and which of them must be refused.

This covers the events whose fate does not hang on the order in which partitions are read.
"""

import io
import json
from collections import defaultdict
from functools import cache
from typing import NamedTuple

import fastavro

from tests.faults.registry import response_to
from tests.faults.verifier.topics import INPUTS


class Event(NamedTuple):
    place: tuple[str, int, int]
    content: str | bytes
    """The same however the JSON is spaced."""
    arrival: int
    kind: str | None
    fields: dict


class Fate(NamedTuple):
    reasons: frozenset = frozenset()
    """Those that a dead letter may give."""
    must_be_refused: bool = False


def refused(*reasons):
    return Fate(frozenset(reasons), True)


def canonical(value):
    """The content of the one event in a dead letter."""
    (piece,) = _pieces(value)
    return json.dumps(piece, sort_keys=True) if isinstance(piece, dict) else piece


def milliseconds(duration):
    return int(duration[:-1]) * {"s": 1000, "m": 60_000, "h": 3_600_000}[duration[-1]]


def events_in(records):
    events = []
    for name in INPUTS:
        for record in records[name]:
            for piece in _pieces(record.value):
                if isinstance(piece, dict):
                    content = json.dumps(piece, sort_keys=True)
                    kind, fields = piece.get("type", name.removesuffix("s")), piece
                else:
                    content, kind, fields = piece, None, {}
                events.append(Event(record[:3], content, record.timestamp, kind, fields))
    return events


@cache
def _schema(number):
    _, entry = response_to(f"/schemas/ids/{number}")
    return fastavro.parse_schema(json.loads(entry["schema"]))


def _pieces(value):
    """Objects, and the bytes of lines that are not JSON."""
    if value and value[0] == 0:
        schema = _schema(int.from_bytes(value[:5]))
        fields = fastavro.schemaless_reader(io.BytesIO(value[5:]), schema)
        yield {name: field for name, field in fields.items() if field is not None}
        return
    for line in (value or b"").splitlines():
        try:
            parsed = json.loads(line)
        except ValueError:
            yield line
        else:
            yield from parsed if isinstance(parsed, list) else [parsed]


class Rules:
    """`config` is the TOML as a dict. `pulls` are the agent's decisions, by experiment and id."""

    def __init__(self, config, events, pulls):
        self.settings = dict(config["experiments"])
        self.arms = defaultdict(set, {k: set(v["arms"]) for k, v in self.settings.items()})
        self.pulls = dict(pulls)
        """With the impressions too."""
        for event in events:
            name = event.fields.get("experiment")
            if event.kind == "arms" and "add" in event.fields:
                self.settings.setdefault(name, config["defaults"])
                self.arms[name].update(event.fields["add"])
        for event in sorted(events, key=lambda each: each.arrival):
            if event.kind == "impression" and "unit" in event.fields:
                continue  # These have no id, and `trials` joins them.
            if event.kind == "impression" and not self.fate(event).must_be_refused:
                pull = {"timestamp": event.arrival, "arrival": event.arrival} | event.fields
                self.pulls.setdefault((pull["experiment"], pull["decision_id"]), pull)

    def fate(self, event):
        fields, name = event.fields, event.fields.get("experiment")
        if event.kind is None:
            return refused("unreadable")
        if name not in self.settings:
            return refused("unknown_experiment")
        if self.settings[name].get("model") != "value" and not 0 <= fields.get("reward", 0) <= 1:
            return refused("invalid")
        if "arm" in fields and fields["arm"] not in self.arms[name]:
            return refused("unknown_arm")
        if "eligible" in fields and self.arms[name].isdisjoint(fields["eligible"]):
            return refused("no_eligible_arm")
        if event.kind == "reward" and "decision_id" in fields:
            return self._joining(event, self.settings[name])
        return Fate()

    def _joining(self, event, settings):
        fields, implicit = event.fields, settings.get("feedback") == "implicit"
        pull = self.pulls.get((fields["experiment"], fields["decision_id"]))
        if pull is None:
            return refused("unjoined") if implicit or "arm" not in fields else Fate()
        if fields.get("arm", pull["arm"]) != pull["arm"]:
            return refused("arm_mismatch")
        if not implicit:
            return Fate()
        # The agent's lateness is no excuse. A producer's is, and the broker's clock shows it.
        window = milliseconds(settings["window"])
        gap = event.arrival - pull.get("arrival", pull["timestamp"])
        excuses = [] if -window / 2 <= gap <= window else ["unjoined"]
        if fields.get("timestamp", event.arrival) - pull["timestamp"] > window:
            return refused("late", *excuses)
        return Fate(frozenset(excuses))


class History:
    """What went in, what came out, and which events should have been applied."""

    def __init__(self, config, records):
        self.records, self.events = records, events_in(records)
        self.answers = [json.loads(record.value) for record in records["decisions"]]
        self.decisions = [a | each for a in self.answers for each in a.get("decisions", [{}])]
        pulls = {(each["experiment"], each["decision_id"]): each for each in self.decisions}
        self.rules = Rules(config, self.events, pulls)
        self.letters = defaultdict(list)
        """The headers of the dead letters, by their event's place and content."""
        for record in records["dead-letters"]:
            said = {name: value.decode() for name, value in record.headers.items()}
            place = said["topic"], int(said["partition"]), int(said["offset"])
            self.letters[place, canonical(record.value)].append(said)
        self.applied = defaultdict(list)
        """By experiment and kind, the first copy of each event that was not refused."""
        seen = set()
        for event in self.events:
            if event[:2] not in self.letters and not self.rules.fate(event).must_be_refused:
                name = event.fields["experiment"]
                scope = name, event.kind, event.fields.get("decision_id")
                ids = {(scope, k, event.fields.get(k)) for k in ("event_id", "request_id")}
                if seen.isdisjoint(ids):
                    self.applied[name, event.kind].append(event)
                seen.update(each for each in ids if each[2] is not None)

    def orders(self, name):
        orders = self.applied[name, "arms"] + self.applied[name, "control"]
        return sorted(orders, key=lambda each: each.place)


def arms_after(settings, orders):
    """The active arms, and the one that the experiment is paused on."""
    active, paused = set(settings.get("arms", ())), None
    for order in orders:
        active = active.union(order.fields.get("add", ())) - set(order.fields.get("retire", ()))
        if order.kind == "control":
            paused = order.fields.get("arm")
    return active, paused
