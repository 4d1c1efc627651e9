"""The main loop's step, for one assignment: read, apply, decide, commit, snapshot, report."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from thompson_agent import logs
from thompson_agent.codec.outputs import encode_decisions
from thompson_agent.config.root import Config
from thompson_agent.core.batch import UNSTAMPED
from thompson_agent.core.events import DeadLetter
from thompson_agent.core.tally import UNKNOWN_TYPE, Outcome, Tally
from thompson_agent.engine.outputs import Outputs
from thompson_agent.host import Every, Host
from thompson_agent.kafka import repartition
from thompson_agent.kafka.adapters.contract import Partition
from thompson_agent.kafka.input import InputReader
from thompson_agent.kafka.routing import Routed, Router
from thompson_agent.kafka.shard import Shard
from thompson_agent.kafka.step_limit import StepLimit
from thompson_agent.kafka.transaction import Transaction
from thompson_agent.monitoring.monitor import Monitor

_IDLE_WAIT = 0.25
_MOST_QUEUED = 100_000
"""No more input is read while this many requests are queued."""
_SAVE_IDLE_EVERY = 60_000
"""Reading other agents' watermarks moves an offset and changes no state. Such an offset is saved
after this many milliseconds, so that retention does not overtake it."""


class Worker:
    """Runs the steps. Between two of them, memory holds exactly what is committed."""

    def __init__(
        self,
        config: Config,
        home_count: int,
        shards: Mapping[int, Shard],
        input_reader: InputReader,
        transaction: Transaction,
        monitor: Monitor,
        limit: StepLimit,
        host: Host,
    ) -> None:
        self._shards, self._input, self._transaction = shards, input_reader, transaction
        self._monitor, self._limit, self._host = monitor, limit, host
        self._snapshot_interval = config.kafka.snapshot_interval
        self._router = Router(config, home_count, shards, host)
        self._other_homes = [home for home in range(home_count) if home not in shards]
        self._fetch_ends, self._send_watermark = Every(host, 1), Every(host, 1)
        self._advance, self._publish = Every(host, 0.25), Every(host, 0.25)
        self._warn_of_refusal = Every(host, 10)
        self._unpublished = True
        self._idle = False
        """Nothing has been committed since the end offsets were last fetched."""

    def step(self) -> None:
        engines = [shard.engine for shard in self._shards.values()]
        if self._fetch_ends.due():
            needs_backpressure = any(engine.needs_backpressure for engine in engines)
            self._input.fetch_end_offsets(self._host.now(), needs_backpressure)
            if self._idle:  # Fetching them is much of what an idle agent costs.
                self._fetch_ends.postpone(2)
            self._idle = True
        polled = []
        if sum(engine.queued for engine in engines) < _MOST_QUEUED:
            polled = self._input.poll(0 if any(each.busy for each in engines) else _IDLE_WAIT)
        now = self._host.now()
        routed = self._router.route(polled, self._limit.most_events())
        self._monitor.registry_fault = routed.waiting
        if routed.waiting:
            self._host.sleep(_IDLE_WAIT)
        self._input.consume(routed.records)
        events = sum(map(len, routed.events.values())) + len(routed.refused)
        self._limit.note_input(max(routed.records, events), routed.experiments)
        outputs = self._work(routed, now)
        self._commit(routed, outputs, now)
        self._snapshot(now)
        if self._unpublished and self._publish.due():
            self.publish()

    def publish(self) -> None:
        started, self._unpublished = self._host.monotonic(), False
        shards = self._shards.values()
        self._monitor.publish({k: v for shard in shards for k, v in shard.engine.views().items()})
        self._monitor.last_snapshots = {
            each.home: (each.log.snapshot_time / 1000, each.log.snapshot_bytes, each.log.changed)
            for each in shards
        }
        # Copying a thousand busy experiments is costly, so it gets a twentieth of the time.
        self._publish.postpone(min(20 * (self._host.monotonic() - started), 5))

    def _work(self, routed: Routed, now: int) -> list[Outputs]:
        advance, watermark = self._advance.due() and not routed.waiting, self._input.watermark(now)
        busy = sum(home in routed.events or each.engine.busy for home, each in self._shards.items())
        most = self._limit.most_decisions(max(busy, 1))
        for home, shard in self._shards.items():
            for lost in routed.lost.pop(home, ()):
                shard.engine.note_lost(lost)
            if events := routed.events.pop(home, None):
                shard.engine.apply(events, now)
            if advance:
                theirs = (shard.watermarks.get(other, 0) for other in self._other_homes)
                shard.engine.advance(min([watermark, now, *theirs]))
            shard.engine.decide(now, most)
        return [shard.engine.take_outputs() for shard in self._shards.values()]

    def _commit(self, routed: Routed, outputs: list[Outputs], now: int) -> None:
        """Writes the outputs and the state. Events still in `routed` go to other agents."""
        transaction, started = self._transaction, self._host.monotonic()
        letters = routed.refused + [letter for each in outputs for letter in each.dead_letters]
        for each in outputs:
            for made in each.decisions:
                transaction.decisions(made.experiment, encode_decisions(made))
            for allocation in each.allocations:
                transaction.allocation(allocation)
        for letter in letters:
            transaction.dead_letter(letter)
        for home, events in routed.events.items():
            transaction.forward(home, repartition.pack_events(events.sources()))
        for home, lost in routed.lost.items():
            transaction.forward(home, repartition.pack_lost(lost))
        is_due = self._other_homes and self._send_watermark.due()
        if is_due and (watermark := self._input.watermark(now)):
            record = repartition.pack_watermark(list(self._shards), watermark)
            for home in self._other_homes:
                transaction.forward(home, [record])
        offsets: dict[Partition, int] = {}
        for shard in self._shards.values():
            read_to = {p: self._input.positions[p] for p in self._input.partitions[shard.home]}
            has_skipped = routed.skipped and read_to != shard.offsets
            if has_skipped or self._must_save(shard, read_to, now):
                transaction.state(shard, shard.save(read_to, now))
                offsets |= read_to
        if transaction.is_open:
            transaction.commit(offsets or self._fencing_offset())
        if offsets:
            self._report(routed, outputs, letters, self._host.monotonic() - started)

    def _must_save(self, shard: Shard, read_to: Mapping[Partition, int], now: int) -> bool:
        rekeyed_moved, *input_moved = (at != shard.offsets.get(p) for p, at in read_to.items())
        overdue = rekeyed_moved and now - shard.saved_at > _SAVE_IDLE_EVERY
        return shard.unsaved or shard.engine.changed or any(input_moved) or overdue

    def _fencing_offset(self) -> dict[Partition, int]:
        """An offset that is already committed. The group can fence only a commit that has one."""
        home, (rekeyed, *_) = next(iter(self._input.partitions.items()))
        return {rekeyed: self._shards[home].offsets[rekeyed]}

    def _snapshot(self, now: int) -> None:
        """Writes at most one full snapshot that is due, so that the input is not held up."""
        for shard in self._shards.values():
            if shard.log.wants_snapshot(now, self._snapshot_interval):
                self._transaction.state(shard, shard.log.snapshot(shard.engine.dump(), now))
                self._transaction.commit({})
                self._unpublished = True
                size = shard.log.snapshot_bytes
                message = f"wrote a snapshot of partition {shard.home}: {size} bytes"
                logs.debug("snapshot", message, partition=shard.home, bytes=size)
                return

    def _report(
        self, routed: Routed, outputs: list[Outputs], letters: list[DeadLetter], seconds: float
    ) -> None:
        self._unpublished, self._idle = True, False
        tally: Tally = Counter()
        tally[UNKNOWN_TYPE, Outcome.REFUSED] = len(routed.refused)
        tally[UNKNOWN_TYPE, Outcome.SKIPPED] = routed.skipped
        for each in outputs:
            tally.update(each.tally)
        forwarded = sum(map(len, routed.events.values()))
        self._monitor.committed(seconds, tally, Counter(each.reason for each in letters), forwarded)
        self._monitor.refused(letters)
        if asked_at := [times for each in outputs for times in each.asked_at]:
            times = np.concatenate(asked_at)
            waits = np.maximum(self._host.now() - times[times != UNSTAMPED], 0)
            self._monitor.latency.observe(waits / 1000)
        if letters and self._warn_of_refusal.due():
            (_, topic, partition, offset, _), reason, message, _ = letters[0]
            logs.warning(
                "dead_letter",
                f"refused an event ({reason}): {message}. `dead-letters list` shows all",
                reason=reason,
                topic=topic,
                partition=partition,
                offset=offset,
            )
