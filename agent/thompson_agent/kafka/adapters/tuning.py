"""Timeouts and sizes, the same for every client library."""

import time
from collections.abc import Callable

from thompson_agent.config.kafka import KafkaSettings
from thompson_agent.snapshots.format import VERSION

CLIENT_ID = "thompson-agent"
MEMBER_CLIENT_ID = f"{CLIENT_ID}--{99 - VERSION}"
"""Keeps an old agent from being handed state that a newer one has upgraded, and cannot read.

A member's id starts with its client id, and the Range assignor sorts the members by their ids.
This one sorts before those of older state formats. So the newer agents hold the lowest partitions,
and only gain more while they replace the others.
"""

PROGRESS_TIMEOUT_FACTOR = 1.5
"""A call gives up after this many times `request_timeout` without progress."""
CLOSE_SECONDS = 2.0
"""The longest that `close` waits for the broker."""
JOIN_SECONDS = 1.0
"""The longest that one poll waits for a rebalance."""

IDLE_MS = 180_000
"""Idle connections and metadata are dropped at this age. Azure cuts them in silence at 240 s."""
RECONNECT_MS = 50
RECONNECT_MAX_MS = 1000
PRODUCER_RETRY_MS = 2
"""Back-to-back transactions meet CONCURRENT_TRANSACTIONS, so this adds to commit latency."""
LINGER_MS = 5
"""How long a record waits for others to join its batch. A flush ends the wait."""
TRANSACTION_LINGER_MS = 100
"""Each transaction ends in a flush. Sending sooner only wakes the library's thread more often."""

FETCH_WAIT_MS = 400
"""How long the broker holds an empty fetch. A shorter time makes an idle reader cost more."""
PARTITION_FETCH_BYTES = 1 << 20
BATCH_BYTES = 256 << 10


def progress_timeout(settings: KafkaSettings) -> float:
    """The seconds without progress after which a call gives up."""
    return PROGRESS_TIMEOUT_FACTOR * settings.request_timeout / 1000


def max_poll_interval_ms(settings: KafkaSettings) -> int:
    """Also the longest that a rebalance waits for a member that neither joins nor times out."""
    return max(settings.transaction_timeout, settings.session_timeout, 60_000)


def heartbeat_ms(settings: KafkaSettings) -> int:
    """A member learns from a heartbeat that another has left, so this delays each takeover."""
    return max(1, min(500, settings.session_timeout // 3))


def wait_while_progressing(step: Callable[[], int], seconds: float) -> None:
    """Calls `step`, which waits briefly and returns how much is left, until nothing is."""
    least = step()
    deadline = time.monotonic() + seconds
    while least:
        if (left := step()) < least:
            least, deadline = left, time.monotonic() + seconds
        elif time.monotonic() > deadline:
            raise TimeoutError(f"no response for {seconds:g} s")
