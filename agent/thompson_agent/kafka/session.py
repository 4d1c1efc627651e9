"""A session: one set of connections, which lasts until the first broker fault.

It joins the consumer group, restores the home partitions that it is assigned, and runs a `Worker`.
"""

from collections.abc import Callable, Collection
from contextlib import ExitStack, closing

from thompson_agent import logs
from thompson_agent.config.root import Config
from thompson_agent.core import limits
from thompson_agent.core.errors import BrokerFault
from thompson_agent.engine.decide.cache import RefreshBudget
from thompson_agent.host import Every
from thompson_agent.kafka.adapter import Adapter
from thompson_agent.kafka.adapters.contract import Assignment, Writer
from thompson_agent.kafka.adapters.tuning import max_poll_interval_ms
from thompson_agent.kafka.dead_letters import stale_retry_keys
from thompson_agent.kafka.fencing import fence, transactional_id
from thompson_agent.kafka.input import InputReader
from thompson_agent.kafka.memory import release_free_memory
from thompson_agent.kafka.reading import read_between
from thompson_agent.kafka.recovery import Recovery
from thompson_agent.kafka.shard import Shard
from thompson_agent.kafka.step_limit import StepLimit
from thompson_agent.kafka.stored import partitions_of
from thompson_agent.kafka.topics import ensure_topics
from thompson_agent.kafka.transaction import Transaction
from thompson_agent.kafka.worker import Worker
from thompson_agent.monitoring.monitor import Monitor

_UNASSIGNED_WAIT = 0.2
_JOIN_MARGIN = 10.0
"""Seconds to wait for a rebalance, beyond what the group itself waits for a member."""


class _Interrupted(Exception):
    """A restore was cut short, because the group has rebalanced or the agent is stopping."""


class Session:
    def __init__(
        self,
        adapter: Adapter,
        config: Config,
        monitor: Monitor,
        limit: StepLimit,
        stopping: Callable[[], bool],
    ) -> None:
        self._adapter, self._config, self._limit = adapter, config, limit
        self._monitor, self._stopping, self._host = monitor, stopping, adapter.host
        self._shards: dict[int, Shard] = {}
        self._assignment: Assignment | None = None
        self._worker: Worker | None = None
        self._writer: tuple[int, Writer] | None = None
        self._input: InputReader | None = None
        self._refresh_budget = RefreshBudget()
        # This is frequent, since the watermark ignores a new partition until it is noticed.
        self._count_partitions = Every(self._host, 2)
        self._release_memory = Every(self._host, 30)
        self._assigned_at = self._host.monotonic()
        self.is_ready = False
        with ExitStack() as stack:
            self._cluster = stack.enter_context(closing(adapter.cluster()))
            self._counts = ensure_topics(self._cluster, config, self._host)
            self._member = adapter.member(config.kafka.group, config.kafka.names.snapshots)
            stack.pop_all()
        self._home_count = self._counts[config.kafka.names.snapshots]

    def step(self) -> None:
        assignment = self._member.poll()
        if assignment is None:
            self._await_membership()
            return
        self._assigned_at = self._host.monotonic()
        if assignment is not self._assignment:
            try:
                self._accept_assignment(assignment)
            except _Interrupted:
                return
        if self._count_partitions.due():
            self._notice_new_partitions()
        if self._release_memory.due():
            release_free_memory()
        if self._worker:
            self._worker.step()
        else:
            self._host.sleep(_UNASSIGNED_WAIT)
        if not self.is_ready:
            self.is_ready = True
            self._monitor.ready(None)

    def reconfigure(self, config: Config) -> None:
        """Raises `ConfigError`, with nothing changed, if the config cannot be applied."""
        counts = ensure_topics(self._cluster, config, self._host)
        for shard in self._shards.values():
            shard.engine.check(config)
        for shard in self._shards.values():
            shard.engine.configure(config)
        self._config, self._counts = config, self._counts | counts
        self._start_work()

    def close(self) -> None:
        """Closes the writer first, since leaving the group tells the others to take over."""
        self._monitor.publish({})
        self._monitor.forget_partitions()
        self._close_writer()
        parts = filter(None, (self._member, self._cluster, self._input))
        self._host.in_parallel(lambda part: part.close(), parts)

    def _await_membership(self) -> None:
        """Reports a rebalance as stuck after two session timeouts. A dead member explains one."""
        settings, waited = self._config.kafka, self._host.monotonic() - self._assigned_at
        overdue = waited - 2 * settings.session_timeout / 1000
        if overdue > max_poll_interval_ms(settings) / 1000 + _JOIN_MARGIN:
            raise BrokerFault(
                f"group {settings.group} has not finished rebalancing in {waited:.0f} s: its "
                "coordinator does not respond, or another agent has stalled"
            )
        if overdue > 0 or not self.is_ready:
            self.is_ready = False
            self._monitor.ready("joining the consumer group")

    def _accept_assignment(self, assignment: Assignment) -> None:
        started, settings = self._host.monotonic(), self._config.kafka
        self._assignment = self._worker = None
        self._monitor.rebalances += 1
        self._notice_new_partitions()
        homes = sorted(home for home in assignment.partitions if home < self._home_count)
        self._keep_current_shards(homes)
        # Dropped engines and clients hold reference cycles, and no collection may be due for long.
        self._host.collect_garbage()
        if gained := [home for home in homes if home not in self._shards]:
            self.is_ready = False
            self._monitor.ready("restoring state")
        if self._writer and (self._writer[0] in gained or [self._writer[0]] != homes[:1]):
            self._close_writer()
        fence(self._adapter, [home for home in gained if home != homes[0]])
        if homes and not self._writer:
            self._writer = homes[0], self._adapter.writer(transactional_id(settings, homes[0]))
        if gained:
            self._restore(gained, assignment)
            self._monitor.restore_seconds = self._host.monotonic() - started
        self._assignment = assignment
        self._start_work()
        logs.info(
            "assigned",
            f"owns home partitions {homes} of {self._home_count}",
            partitions=homes,
            restored=gained,
            seconds=round(self._host.monotonic() - started, 3),
        )

    def _keep_current_shards(self, homes: Collection[int]) -> None:
        """Keeps the shards that are still assigned, unless another agent has written to them."""
        topic = self._config.kafka.names.snapshots
        kept = [(topic, home) for home in homes if home in self._shards]
        ends = self._cluster.end_offsets(kept)
        self._shards = {
            home: self._shards[home]
            for (_, home), end in ends.items()
            if self._shards[home].log.end <= end <= self._shards[home].expected_end
        }
        views = (shard.engine.views() for shard in self._shards.values())
        self._monitor.publish({name: view for each in views for name, view in each.items()})

    def _restore(self, homes: list[int], assignment: Assignment) -> None:
        def on_poll() -> None:
            self._monitor.beat()
            if self._stopping() or self._member.poll() is not assignment:
                raise _Interrupted

        settings = self._config.kafka
        recovery = Recovery(self._adapter, self._cluster, settings, self._home_count, on_poll)
        restored = recovery.restore(homes)
        if empty := [home for home in homes if restored[home].log.is_new]:
            self._report_fresh_start(empty)
        for home in homes:
            budget, entropy = self._refresh_budget, self._host.entropy(16)
            shard = Shard(home, self._home_count, restored.pop(home), self._config, budget, entropy)
            self._forget_stale_retries(shard)
            self._shards[home] = shard
            on_poll()
            if (ahead := shard.engine.watermark - self._host.now()) > limits.CLOCK_SKEW:
                message = f"the state of partition {home} is dated {ahead // 1000} s ahead"
                logs.warning("state_ahead", f"{message}; no window closes until then")

    def _report_fresh_start(self, homes: list[int]) -> None:
        """Logs that counts start from zero, as a warning if allocations show there was state."""
        names = self._config.kafka.names
        allocations = partitions_of(names.allocations, self._counts)
        snapshots = partitions_of(names.snapshots, self._counts)
        # An open transaction may have written its allocations and not yet its state.
        firsts = self._cluster.first_offsets(allocations)
        stable = self._cluster.stable_offsets(allocations)
        stored = any(self._cluster.end_offsets(snapshots).values())
        with closing(read_between(self._adapter, firsts, stable)) as committed_allocations:
            is_lost = not stored and (any(firsts.values()) or any(committed_allocations))
        message = f"{names.snapshots} holds no state for partitions {homes}: counts start from zero"
        if is_lost:
            message += f", though agents have written to {names.allocations} before"
            logs.warning("state_missing", message, partitions=homes)
        else:
            logs.info("state_new", message, partitions=homes)

    def _forget_stale_retries(self, shard: Shard) -> None:
        """Notices by its length that the dead-letter topic was recreated. Old state has no ids."""
        if shard.retried:
            topic = self._config.kafka.names.dead_letters
            ends = self._cluster.end_offsets(partitions_of(topic, self._counts))
            numbered = {number: end for (_, number), end in ends.items()}
            shard.forget_retries(stale_retry_keys(shard.retried, numbered))

    def _start_work(self) -> None:
        if self._input:
            self._input.close()
        self._input = self._worker = None
        if not (self._writer and self._assignment):
            self._monitor.forget_partitions()
            return
        config, counts, shards, monitor = self._config, self._counts, self._shards, self._monitor
        (_, writer), limit, host = self._writer, self._limit, self._host
        with ExitStack() as stack:
            reader = stack.enter_context(closing(self._adapter.reader()))
            self._input = InputReader(
                reader, self._cluster, config, counts, shards, monitor, limit, host
            )
            stack.pop_all()
        transaction = Transaction(writer, self._assignment, config.kafka.names, counts, limit, host)
        self._worker = Worker(
            config, self._home_count, shards, self._input, transaction, monitor, limit, host
        )

    def _notice_new_partitions(self) -> None:
        """Notices partitions that were added to the input and output topics."""
        names = self._config.kafka.names
        growing = self._counts.keys() - {names.snapshots, names.rekeyed}
        counts = self._cluster.partition_counts(growing)
        if grown := {topic: n for topic, n in counts.items() if n > self._counts[topic]}:
            logs.info("partitions_added", f"partition counts are now {grown}", counts=grown)
            self._counts |= grown
            self._start_work()

    def _close_writer(self) -> None:
        if self._writer:
            self._writer[1].close()
        self._writer = None
