"""One set of connections, until the first fault. It joins the group, and restores what it gets."""

from collections.abc import Callable, Collection
from contextlib import ExitStack, closing

from thompson_agent import logs
from thompson_agent.config.root import Config
from thompson_agent.core import limits
from thompson_agent.core.errors import BrokerFault
from thompson_agent.engine.decide.cache import RefreshBudget
from thompson_agent.host import Every
from thompson_agent.kafka.adapter import Adapter, Assignment, Writer
from thompson_agent.kafka.adapters.tuning import max_poll_interval_ms
from thompson_agent.kafka.dead_letters import outlived_lanes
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

_SPARE_WAIT = 0.2
_JOIN_MARGIN = 10.0
"""Seconds to wait for a rebalance, beyond what the group itself waits for a member."""


class _Interrupted(Exception):
    """The group has moved on, or the agent is stopping, in the middle of a restore."""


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
        # Windows close without regard to a new partition until it is noticed.
        self._recount = Every(self._host, 2)
        self._trim = Every(self._host, 30)
        self._assigned_at = self._host.monotonic()
        self.is_ready = False
        with ExitStack() as stack:
            self._cluster = stack.enter_context(closing(adapter.cluster()))
            self._counts = ensure_topics(self._cluster, config, self._host)
            self._member = adapter.member(config.kafka.group, config.kafka.names.snapshots)
            stack.pop_all()
        self._homes = self._counts[config.kafka.names.snapshots]

    def step(self) -> None:
        assignment = self._member.poll()
        if assignment is None:
            self._await_membership()
            return
        self._assigned_at = self._host.monotonic()
        if assignment is not self._assignment:
            try:
                self._take_up(assignment)
            except _Interrupted:
                return
        if self._recount.due():
            self._follow_partitions()
        if self._trim.due():
            release_free_memory()
        if self._worker:
            self._worker.step()
        else:
            self._host.sleep(_SPARE_WAIT)
        if not self.is_ready:
            self.is_ready = True
            self._monitor.ready(None)

    def reconfigure(self, config: Config) -> None:
        """Raises `ConfigError`, with nothing changed, if the config cannot be taken up."""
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
        """A rebalance may wait one session timeout for a dead agent. After two, it is stuck."""
        settings, waited = self._config.kafka, self._host.monotonic() - self._assigned_at
        overdue = waited - 2 * settings.session_timeout / 1000
        if overdue > max_poll_interval_ms(settings) / 1000 + _JOIN_MARGIN:
            raise BrokerFault(
                f"group {settings.group} has not finished rebalancing in {waited:.0f} s: its "
                "coordinator does not answer, or another agent has stalled"
            )
        if overdue > 0 or not self.is_ready:
            self.is_ready = False
            self._monitor.ready("joining the consumer group")

    def _take_up(self, assignment: Assignment) -> None:
        started, settings = self._host.monotonic(), self._config.kafka
        self._assignment = self._worker = None
        self._monitor.rebalanced()
        self._follow_partitions()
        homes = sorted(home for home in assignment.partitions if home < self._homes)
        self._keep_untouched(homes)
        # Dropped engines and clients hold cycles, and make too few objects to start a collection.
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
            self._monitor.restored(self._host.monotonic() - started)
        self._assignment = assignment
        self._start_work()
        logs.info(
            "assigned",
            f"owns home partitions {homes} of {self._homes}",
            partitions=homes,
            restored=gained,
            seconds=round(self._host.monotonic() - started, 3),
        )

    def _keep_untouched(self, homes: Collection[int]) -> None:
        """A shard stays in memory if it is still ours and nobody has written to it meanwhile."""
        topic = self._config.kafka.names.snapshots
        kept = [(topic, home) for home in homes if home in self._shards]
        ends = self._cluster.end_offsets(kept) if kept else {}
        self._shards = {
            home: self._shards[home]
            for (_, home), end in ends.items()
            if self._shards[home].log.end <= end <= self._shards[home].quiet_end
        }
        views = (shard.engine.views() for shard in self._shards.values())
        self._monitor.publish({name: view for each in views for name, view in each.items()})

    def _restore(self, homes: list[int], assignment: Assignment) -> None:
        def heartbeat() -> None:
            self._monitor.beat()
            if self._stopping() or self._member.poll() is not assignment:
                raise _Interrupted

        settings = self._config.kafka
        recovery = Recovery(self._adapter, self._cluster, settings, self._homes, heartbeat)
        restored = recovery.restore(homes)
        if empty := [home for home in homes if restored[home].log.is_new]:
            self._report_fresh_start(empty)
        for home in homes:
            budget, entropy = self._refresh_budget, self._host.entropy(16)
            shard = Shard(home, self._homes, restored.pop(home), self._config, budget, entropy)
            self._forget_outlived_retries(shard)
            self._shards[home] = shard
            heartbeat()
            if (ahead := shard.engine.watermark - self._host.now()) > limits.CLOCK_SKEW:
                message = f"the state of partition {home} is dated {ahead // 1000} s ahead"
                logs.warning("state_ahead", f"{message}; no window closes until then")

    def _report_fresh_start(self, homes: list[int]) -> None:
        """Warns if state was lost. If the group was deleted too, only old allocations show that."""
        names = self._config.kafka.names
        allocations, snapshots = (
            partitions_of(topic, self._counts) for topic in (names.allocations, names.snapshots)
        )
        # Allocations in an open transaction may be ahead of the state that goes with them.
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

    def _forget_outlived_retries(self, shard: Shard) -> None:
        """Notices a new topic of dead letters by its length, for state that has no topic ids."""
        if shard.retried:
            topic = self._config.kafka.names.dead_letters
            ends = self._cluster.end_offsets(partitions_of(topic, self._counts))
            numbered = {number: end for (_, number), end in ends.items()}
            shard.forget_retries(outlived_lanes(shard.retried, numbered))

    def _start_work(self) -> None:
        if self._input:
            self._input.close()
        self._input = self._worker = None
        if not (self._writer and self._assignment):
            self._monitor.forget_partitions()
            return
        config, counts, shards, monitor = self._config, self._counts, self._shards, self._monitor
        with ExitStack() as stack:
            reader = stack.enter_context(closing(self._adapter.reader()))
            self._input = InputReader(
                reader, self._cluster, config, counts, shards, monitor, self._limit, self._host
            )
            stack.pop_all()
        transaction = Transaction(
            self._writer[1], self._assignment, config.kafka.names, counts, self._limit, self._host
        )
        self._worker = Worker(
            config, self._homes, shards, self._input, transaction, monitor, self._limit, self._host
        )

    def _follow_partitions(self) -> None:
        """Input and output topics may grow. The number of homes stays what it was."""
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
