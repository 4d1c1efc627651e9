"""Messages to a batch of events.

A message that is one event, written the usual way, is decoded straight into an `Event`. Any other
is taken apart into records, and those of a mapped topic are translated. Both ways lead to a
`FieldTable`, and from there through the same rules into the same columns.

Every event and every dead letter gets bytes that hold it alone: decoded again under the same topic,
they give the same event and no other. Forwarding and retries rest on this.
"""

from bisect import bisect_left
from collections.abc import Sequence
from functools import lru_cache
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import orjson

from thompson_agent.codec import messages as parsing
from thompson_agent.codec import rules, timestamps
from thompson_agent.codec.blame import Blame
from thompson_agent.codec.columns import FieldColumns
from thompson_agent.codec.contexts import read_contexts
from thompson_agent.codec.direct import Parse, decode_directly
from thompson_agent.codec.event import CONTEXTS, Event
from thompson_agent.codec.fields import Record
from thompson_agent.codec.framing import FramedMessages, Registry
from thompson_agent.codec.mappings import mappings_of
from thompson_agent.codec.messages import Part
from thompson_agent.codec.table import FieldTable
from thompson_agent.codec.translation import Translated, Translator
from thompson_agent.config.root import Config
from thompson_agent.core import limits
from thompson_agent.core.arrays import Indices
from thompson_agent.core.batch import COLUMNS, EventBatch, Kind, Messages
from thompson_agent.core.events import DeadLetter
from thompson_agent.core.refusals import Reason, Refusal

_TOO_MANY = Refusal(
    Reason.LIMIT,
    f"the records before it in its message became {limits.MESSAGE_COPIES:,} events, the limit",
)


class Decoded(NamedTuple):
    events: EventBatch
    """In the order of their messages."""
    refused: list[DeadLetter]
    skipped: int
    """Tombstones, and records that no mapping wants."""
    consumed: int
    """How many of the messages, from the first, all this covers."""


class _Partial(NamedTuple):
    """What one way of decoding gave: events and dead letters, with their messages' numbers."""

    events: EventBatch
    origins: Indices
    refused: list[tuple[int, DeadLetter]]


class Decoder:
    def __init__(self, config: Config, registry: Registry | None = None) -> None:
        """Without a registry, Avro and Protobuf are refused."""
        self._config = config
        self._reads_contexts = config.reads_contexts
        self._requests_topic = config.kafka.names.requests
        self._framed = FramedMessages(registry) if registry else None
        mappings = mappings_of(config)
        self._mapped = {
            topic: Translator(topic, config, [each for each in mappings if each.topic == topic])
            for topic in dict.fromkeys(each.topic for each in mappings)
        }
        self._blame = Blame(config, mappings)
        self._unmapped = lru_cache(lambda topic: Translator(topic, config, []))

    def decode(self, messages: Messages, most: int = limits.MESSAGE_EVENTS) -> Decoded:
        """Never raises for bad input, but may raise `RegistryUnavailable`.

        Stops early, after a whole message, once it holds `most` events and dead letters or has
        asked the registry for many schemas.
        """
        values = messages.values
        parse = self._parser(values)
        direct: list[Event] = []
        others = list(range(len(values)))
        if messages.topic not in self._mapped:
            direct, others = decode_directly(values, parse)
        if not others:
            rows = np.arange(min(len(values), max(most, 1)))
            return _merged([self._from_events(direct, rows, messages, parse)], len(rows), 0)

        translated, origins, skipped, reached = self._take_apart(messages, others, most)
        is_direct = np.ones(len(values), np.bool_)
        is_direct[others] = False
        yields = is_direct + np.bincount(origins, minlength=len(values))
        consumed = min(int(yields.cumsum().searchsorted(most)) + 1, reached)
        kept = origins.searchsorted(consumed)
        partials = [
            self._from_events(direct, is_direct[:consumed].nonzero()[0], messages, parse),
            self._from_records(translated[:kept], origins[:kept], messages),
        ]
        return _merged(partials, consumed, bisect_left(skipped, consumed))

    def decode_records(self, records: Sequence[Record], messages: Messages) -> Decoded:
        """`decode` for records that are parsed already. `messages` has the bytes of each."""
        translator = self._translator(messages.topic)
        translated: list[Translated] = []
        origins: list[int] = []
        skipped = 0
        for row, (whole, record) in enumerate(zip(messages.values, records, strict=True)):
            for part in parsing.unwrap(whole or b"", record, translator.reads):
                skipped += not (made := translator.translate(*part))
                for each in made:
                    translated.append(each)
                    origins.append(row)
        partial = self._from_records(translated, np.array(origins, np.intp), messages)
        return _merged([partial], len(records), skipped)

    def split(self, raw: bytes, topic: str) -> list[Part]:
        """The records of one message in any format, before they are mapped or checked."""
        if self._framed and self._framed.has_asked_enough:
            self._framed.begin_batch()
        split = self._framed.split if self._framed else parsing.split
        return split(raw, self._translator(topic).reads)

    def unmatched(self) -> dict[str, str]:
        """A warning for each mapping, by name, that has been offered records and has taken none."""
        warnings = (each.matcher.unmatched() for each in self._mapped.values())
        return {name: text for each in warnings for name, text in each.items()}

    def why_skipped(self, raw: bytes, topic: str) -> list[str]:
        """The reason for each record of the message that becomes no event."""
        translator = self._translator(topic)
        reasons = (translator.why_skipped(record) for _, record in self.split(raw, topic))
        return list(filter(None, reasons))

    def _parser(self, values: list[bytes | None]) -> Parse:
        """For the format of the first message."""
        is_framed = next(filter(None, values), b"").startswith(b"\0")
        return self._framed.known_reader() if self._framed and is_framed else orjson.loads

    def _translator(self, topic: str) -> Translator:
        return self._mapped.get(topic) or self._unmapped(topic)

    def _take_apart(
        self, messages: Messages, rows: list[int], most: int
    ) -> tuple[list[Translated], Indices, list[int], int]:
        """What the messages at `rows` become, the row that each is from, the row of each record
        that is skipped, and the row at which this stopped."""
        translator, framed = self._translator(messages.topic), self._framed
        translate, is_record = translator.translate, translator.reads
        split = framed.split if framed else parsing.split
        if framed:
            framed.begin_batch()
        translated: list[Translated] = []
        origins: list[int] = []
        skipped: list[int] = []
        for row in rows:
            if (whole := messages.values[row]) is None:
                skipped.append(row)
                continue
            full = len(translated) + limits.MESSAGE_COPIES
            for raw, record in split(whole, is_record):
                if not (made := translate(raw, record if len(translated) < full else _TOO_MANY)):
                    skipped.append(row)
                for each in made:
                    translated.append(each)
                    origins.append(row)
            if len(translated) >= most or (framed and framed.has_asked_enough):
                return translated, np.array(origins, np.intp), skipped, row + 1
        return translated, np.array(origins, np.intp), skipped, len(messages)

    def _from_events(
        self, events: list[Event], rows: Indices, messages: Messages, parse: Parse
    ) -> _Partial:
        raws = COLUMNS["raw"].array(messages.values, len(messages))[rows]
        table = FieldTable.of_events(events[: len(rows)], lambda row: parse(raws[row]))
        batch, refusals = self._validate(table, rows, messages, raw=raws)
        return _without_refused(batch, rows, refusals, messages, self._blame)

    def _from_records(
        self, translated: list[Translated], rows: Indices, messages: Messages
    ) -> _Partial:
        raws, contents, mappings = (list(map(itemgetter(place), translated)) for place in range(3))
        known = {row: each for row, each in enumerate(contents) if isinstance(each, Refusal)}
        records = [{} if row in known else each for row, each in enumerate(contents)]
        given = {"raw": COLUMNS["raw"].array(raws, len(rows))}
        if any(mappings):
            inputs = (mapping and mapping.identity for mapping in mappings)
            given["input"] = COLUMNS["input"].array(inputs, len(rows))
        batch, refusals = self._validate(FieldTable.of_records(records), rows, messages, **given)
        refusals |= known
        for row, refusal in refusals.items():
            if mapping := mappings[row]:
                refusals[row] = Refusal(refusal.reason, mapping.explain(refusal.message))
        return _without_refused(batch, rows, refusals, messages, self._blame)

    def _validate(
        self, table: FieldTable, rows: Indices, messages: Messages, **given: np.ndarray
    ) -> tuple[EventBatch, dict[int, Refusal]]:
        """Every row of the table as an event, and the refusals of those that are bad."""
        if not table.size:
            return EventBatch(0, {}), {}
        for field in CONTEXTS:
            if (values := table.values.pop(field, None)) and self._reads_contexts:
                is_checked = table.has_checked_contexts
                table.values[field] = values if is_checked else read_contexts(field, values)
        requests = messages.topic == self._requests_topic
        columns = FieldColumns(table, Kind.REQUEST if requests else Kind.REWARD)
        topics = np.empty(table.size, np.object_)
        topics.fill(messages.topic)
        origin = {
            "kind": columns.kind,
            "topic": topics,
            "partition": messages.partitions[rows],
            "offset": messages.offsets[rows],
            "arrival": timestamps.arrivals(messages.timestamps[rows]),
        }
        batch = EventBatch(table.size, columns.arrays | origin | given)
        return batch, rules.refusals(columns, table.record, self._config)


def _without_refused(
    batch: EventBatch, rows: Indices, refusals: dict[int, Refusal], messages: Messages, blame: Blame
) -> _Partial:
    if not refusals:
        return _Partial(batch, rows, [])
    refused = []
    for row, refusal in sorted(refusals.items()):
        source = messages.source(rows[row])._replace(value=batch.raw[row])
        letter = DeadLetter(source, refusal.reason, refusal.message, blame.losers(batch, row))
        refused.append((int(rows[row]), letter))
    kept = np.delete(np.arange(len(rows)), list(refusals))
    return _Partial(batch.take(kept), rows[kept], refused)


def _merged(partials: list[_Partial], consumed: int, skipped: int) -> Decoded:
    """Puts the partials back in the order of their messages."""
    events = EventBatch.concatenate(partial.events for partial in partials)
    if all(len(partial.events) < len(events) for partial in partials):
        origins = np.concatenate([partial.origins for partial in partials])
        events = events.take(origins.argsort(kind="stable"))
    refused = sorted((pair for each in partials for pair in each.refused), key=lambda pair: pair[0])
    return Decoded(events, [letter for _, letter in refused], skipped, consumed)
