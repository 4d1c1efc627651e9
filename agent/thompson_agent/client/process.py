"""The part of a client that belongs to one process: threads, connections and randomness.

The background threads must import nothing, because a fork in the middle of an import leaves the
child with half a module. What they would load on first use is loaded here.
"""

import encodings.idna  # noqa: F401
import os
import random

import numpy as np

from thompson_agent.client.allocation import LatestAllocations
from thompson_agent.client.background import wait_until
from thompson_agent.client.sender import Sender
from thompson_agent.config.kafka import KafkaSettings

_DISCONNECT_SECONDS = 0.5
"""Threads that are not stuck on a dead broker close their connections within this."""


class ProcessState:
    def __init__(
        self,
        settings: KafkaSettings,
        experiments: frozenset[str] | None,
        allocations: LatestAllocations,
        max_queued: int,
    ) -> None:
        self.seed(None)
        # Ids must stay unique when the draws are seeded. `os.urandom` would give up the
        # interpreter's lock on every call, and on a busy server wait milliseconds to get it back.
        self._id_bits = random.Random(os.urandom(32)).getrandbits
        self.fallbacks = 0
        self.sender = Sender(settings, max_queued)
        self._threads = [self.sender.thread]
        if experiments != frozenset():
            # This loads scipy, which is too slow to import with the package.
            from thompson_agent.client.follower import Follower

            self._threads.append(Follower(settings, experiments, allocations).thread)

    @property
    def fault(self) -> str | None:
        return next(filter(None, (thread.fault for thread in self._threads)), None)

    def count_fallbacks(self, count: int) -> None:
        self.fallbacks += count

    def seed(self, seed: int | None) -> None:
        self.choices = random.Random(seed)
        self.slates = np.random.default_rng(random.Random(seed).getrandbits(128))

    def new_id(self) -> str:
        return self._id_bits(128).to_bytes(16).hex()

    def start(self) -> None:
        for thread in self._threads:
            thread.start()

    def close(self, timeout: float) -> None:
        for thread in self._threads[1:]:
            thread.stop()
        self.sender.close(timeout)
        wait_until(lambda: not any(each.running for each in self._threads), _DISCONNECT_SECONDS)
