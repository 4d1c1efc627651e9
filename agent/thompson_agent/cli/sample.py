"""`check --sample`: what the latest records of each input topic would become."""

from collections.abc import Iterator
from contextlib import closing
from typing import Any

import numpy as np

from thompson_agent.codec.decoder import Decoder
from thompson_agent.codec.event import FIELDS_OF
from thompson_agent.config.root import Config
from thompson_agent.core.batch import EventBatch, Kind, Messages
from thompson_agent.core.events import Source
from thompson_agent.core.printable import printable
from thompson_agent.core.refusals import Reason
from thompson_agent.engine.engine import Engine
from thompson_agent.host import REAL
from thompson_agent.kafka.adapter import connect
from thompson_agent.kafka.checkup import Finding
from thompson_agent.kafka.sampling import latest_records
from thompson_agent.kafka.schema_registry import registry_of
from thompson_agent.kafka.stored import read_homes
from thompson_agent.snapshots.cells import Cells

_CERTAIN = (Reason.UNKNOWN_EXPERIMENT, Reason.UNKNOWN_ARM, Reason.INVALID, Reason.NO_ELIGIBLE_ARM)
"""The engine's refusals that do not depend on the records which the sample leaves out."""


def sample_inputs(config: Config, count: int) -> Iterator[Finding | str]:
    """A finding for each topic, and after it a line for each event, refusal or skipped record."""
    decoder = Decoder(config, registry_of(config))
    # This engine holds a copy of the state, and nothing that it does is written anywhere.
    engine = Engine(config, _stored_state(config), REAL.entropy(16))
    for topic, sources in latest_records(config, count):
        outcomes = [
            (source, outcome, text)
            for source in sources
            for outcome, text in _outcomes(source, decoder, engine)
        ]
        yield _summary(topic, len(sources), [outcome for _, outcome, _ in outcomes])
        for source, outcome, text in outcomes:
            yield f"{f'{source.partition}@{source.offset}':10} {outcome:8}{printable(text)}"
    for warning in decoder.unmatched().values():
        yield Finding("warning", warning)


def _stored_state(config: Config) -> Cells:
    client = connect(config.kafka)
    cells: Cells = {}
    with closing(client.cluster()) as cluster:
        if len(cluster.partition_counts(config.kafka.names)) == len(config.kafka.names):
            for stored in read_homes(client, cluster, config).values():
                cells |= stored.cells
    return cells


def _outcomes(source: Source, decoder: Decoder, engine: Engine) -> Iterator[tuple[str, str]]:
    events, refused, skipped, _ = decoder.decode(Messages.of(source.topic, [source]))
    reasons = ["a tombstone"]
    if source.value is not None:
        reasons = decoder.why_skipped(source.value, source.topic)
    reasons += ["its list of experiments is empty"] * (skipped - len(reasons))
    yield from (("skipped", reason) for reason in reasons)
    engine.apply(events, REAL.now())
    letters = (each for each in engine.take_outputs().dead_letters if each.reason in _CERTAIN)
    faults = {letter.source.value: letter.message for letter in letters}
    for raw, text in zip(events.raw, _described(events), strict=True):
        yield ("refused", f"{text}: {faults[raw]}") if raw in faults else ("event", text)
    yield from (("refused", letter.message) for letter in refused)


def _described(events: EventBatch) -> Iterator[str]:
    for row in events.rows():
        kind = Kind(row.get("kind", Kind.REWARD))
        # A batch leaves out a 0, which for these fields is a value.
        row = dict.fromkeys(("reward", "trials", "successes"), 0) | row
        fields = (f"{name}={_value(name, row[name])}" for name in FIELDS_OF[kind] if name in row)
        yield f"{kind.type_name} {' '.join(fields)}"


def _value(field: str, value: Any) -> str:
    if field == "timestamp":
        return f"{np.datetime64(value // 1000, 's')}Z"
    return f"{value:.15g}" if isinstance(value, float) else printable(str(value), 60)


def _summary(topic: str, records: int, outcomes: list[str]) -> Finding:
    if not records:
        return Finding("ok", f"topic {topic} holds no records")
    events, skipped, refused = map(outcomes.count, ("event", "skipped", "refused"))
    return Finding(
        "warning" if refused else "ok",
        f"topic {topic}, the latest {records} record{'s' * (records > 1)} (partition@offset): "
        f"{events} event{'s' * (events != 1)}, {skipped} skipped, {refused} refused",
    )
