"""An operator's commands. They are ordinary input events, so they commit like any other."""

from contextlib import closing

import orjson

from thompson_agent.codec.decoder import Decoder
from thompson_agent.config.root import Config
from thompson_agent.core.batch import Messages
from thompson_agent.core.errors import InputError
from thompson_agent.core.events import Source
from thompson_agent.kafka.adapter import connect
from thompson_agent.kafka.adapters.contract import Partition, Record
from thompson_agent.kafka.reading import read_between
from thompson_agent.kafka.stored import partition_counts, partitions_of
from thompson_agent.kafka.topics import partition_for


def send_command(config: Config, experiment: str, fields: dict[str, object], wait: float) -> bool:
    """Sends the command. Returns whether an agent has applied it within `wait` seconds.

    Raises `InputError` with the reason if it is refused.
    """
    names, adapter = config.kafka.names, connect(config.kafka)
    host, event_id = adapter.host, adapter.host.entropy(16).hex()
    value = orjson.dumps(fields | {"experiment": experiment, "event_id": event_id})
    message = Messages.of(names.requests, [Source(value, names.requests, 0, 0, 0)])
    if refused := Decoder(config).decode(message).refused:
        raise InputError(refused[0].message)

    with closing(adapter.cluster()) as cluster:
        counts = partition_counts(cluster, config)
        home = partition_for(experiment, counts[names.snapshots])
        target, rekeyed = (names.requests, home % counts[names.requests]), (names.rekeyed, home)
        letters = partitions_of(names.dead_letters, counts)
        starts = cluster.end_offsets([rekeyed, *letters]) if wait else {}

        def find(partitions: list[Partition]) -> Record | None:
            ends = cluster.end_offsets(partitions)
            records = read_between(adapter, {each: starts[each] for each in partitions}, ends)
            return next((r for r in records if event_id.encode() in (r.source.value or b"")), None)

        def is_consumed_in_time(partition: Partition, end: int) -> bool:
            while cluster.group_offsets(config.kafka.group, [partition]).get(partition, 0) < end:
                if host.monotonic() > deadline:
                    return False
                host.sleep(0.05)
            return True

        with closing(adapter.writer()) as writer:
            writer.send(*target, experiment.encode(), value)
            end = writer.flush()[target]
        deadline = host.monotonic() + wait
        if not wait or not is_consumed_in_time(target, end):
            return False
        forwarded = find([rekeyed]) if target[1] != home else None
        if forwarded and not is_consumed_in_time(rekeyed, forwarded.source.offset + 1):
            return False
        if letter := find(letters):
            raise InputError(dict(letter.headers)["message"].decode())
    return True
