"""Reading a range of offsets from each of some partitions."""

from collections.abc import Callable, Generator, Mapping
from contextlib import closing

from thompson_agent.core.errors import BrokerFault
from thompson_agent.kafka.adapter import Adapter
from thompson_agent.kafka.adapters.contract import Partition, Record

_GRACE = 30.0
"""Seconds to wait beyond the timeout that ends an agent's open transaction."""


def read_between(
    adapter: Adapter,
    starts: Mapping[Partition, int],
    ends: Mapping[Partition, int],
    on_poll: Callable[[], None] = lambda: None,
) -> Generator[Record, None, None]:
    """The committed records from `starts` up to `ends`. Waits for open transactions to end."""
    positions = {each: start for each, start in starts.items() if start < ends[each]}
    if not positions:
        return
    host, timeout = adapter.host, adapter.settings.transaction_timeout / 1000 + _GRACE
    with closing(adapter.reader()) as reader:
        reader.assign(positions)
        deadline = host.monotonic() + timeout
        while unread := [each for each, at in positions.items() if at < ends[each]]:
            on_poll()
            for record in reader.poll_records(0.1, 10_000):
                if record.source.offset < ends[record.source.topic, record.source.partition]:
                    yield record
            before, positions = positions, reader.positions()
            if any(positions[each] > before[each] for each in unread):
                deadline = host.monotonic() + timeout
            elif host.monotonic() > deadline:
                topic, partition = unread[0]
                raise BrokerFault(
                    f"cannot read partition {partition} of {topic} to its end: it has no leader, "
                    f"or a transaction has stayed open for {timeout:g} s"
                )
