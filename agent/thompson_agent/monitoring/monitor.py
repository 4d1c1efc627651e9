"""What the main loop has reported of the agent. It only stores: readers do the computing.

One thread writes and others read, with no lock: a mapping is replaced whole, never changed.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from importlib.metadata import version

from thompson_agent.config.root import Config
from thompson_agent.config.values import SECOND
from thompson_agent.core.events import DeadLetter, Refused, with_refusals
from thompson_agent.core.refusals import Reason
from thompson_agent.core.tally import Tally
from thompson_agent.engine.view import ExperimentView
from thompson_agent.host import REAL, Host
from thompson_agent.monitoring.histogram import Histogram


class Monitor:
    def __init__(
        self,
        config: Config,
        throttled: Callable[[], tuple[float, float]] = lambda: (0, 0),
        host: Host = REAL,
    ) -> None:
        """`throttled` returns the seconds for which quotas have held back writes, and reads."""
        self.config, self.throttled, self.host = config, throttled, host
        self.version = version("thompson-agent")
        self.last_beat = self.host.monotonic()
        self.why_not_ready: str | None = "starting"
        self.registry_fault: str | None = None
        """Why the input waits for the schema registry, if it does."""
        self.views: Mapping[str, ExperimentView] = {}
        self.events: Tally = Counter()
        self.reasons: Counter[Reason] = Counter()
        self.refusals: tuple[Refused, ...] = ()
        self.unread: Mapping[tuple[str, int], int] = {}
        self.blocked_for: Mapping[tuple[str, int], float] = {}
        """The seconds for which each partition's reading has stood at an open transaction."""
        self.last_snapshots: Mapping[int, tuple[float, int, bool]] = {}
        """By home partition: the last full snapshot's time and bytes, and if state has changed."""
        self.losses: Mapping[str, tuple[int, float]] = dict.fromkeys(config.input_topics, (0, 0.0))
        """By topic: the records lost, and when that last happened."""
        self.latency = Histogram()
        """Seconds from each request's record timestamp to its commit."""
        self.commits = Histogram()
        self.forwarded = self.rebalances = self.recoveries = 0
        self.restore_seconds = 0.0
        self.reload_ok = True

    def unhealthy(self) -> str | None:
        silent = self.host.monotonic() - self.last_beat
        if silent * SECOND > self.config.http.stall_after:
            return f"the main loop has been silent for {silent:.0f} s"
        return None

    def unready(self) -> str | None:
        return self.unhealthy() or self.why_not_ready or self.registry_fault

    def owned(self) -> Mapping[str, ExperimentView]:
        """A stalled agent shows no experiments: by now another may hold newer counts."""
        return {} if self.unhealthy() else self.views

    def beat(self) -> None:
        """The loop is alive."""
        self.last_beat = self.host.monotonic()

    def ready(self, why_not: str | None) -> None:
        """None once the agent has joined and restored. `/readyz` shows any other reason."""
        self.why_not_ready = why_not

    def publish(self, views: Mapping[str, ExperimentView]) -> None:
        """All experiments that this agent owns, as committed; unchanged ones as the same object."""
        self.views = dict(views)

    def committed(
        self, seconds: float, tally: Tally, reasons: Counter[Reason], forwarded: int
    ) -> None:
        """One transaction: how long it took, and what became of its events."""
        self.commits.observe([seconds])
        self.events = self.events + tally
        self.reasons = self.reasons + reasons
        self.forwarded += forwarded

    def refused(self, letters: Sequence[DeadLetter]) -> None:
        self.refusals = with_refusals(self.refusals, letters)

    def forget_partitions(self) -> None:
        """The agent holds no partition any more."""
        self.unread, self.blocked_for, self.last_snapshots, self.registry_fault = {}, {}, {}, None

    def lost(self, topic: str, count: int) -> None:
        """Retention removed records before they were read."""
        before, _ = self.losses.get(topic, (0, 0.0))
        self.losses = {**self.losses, topic: (before + count, self.host.now() / SECOND)}
