"""A demo from start to end."""

import signal
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from importlib.util import find_spec

from rich.console import Console

from thompson_agent.config.kafka import KafkaSettings
from thompson_agent.core.errors import AgentError, BrokerFault
from thompson_agent.demo import words
from thompson_agent.demo.agent import AgentProcesses, Counts, config_text, demo_agent
from thompson_agent.demo.broker import embedded_broker
from thompson_agent.demo.scenes import Scene
from thompson_agent.demo.screen import Screen
from thompson_agent.demo.visitors import Visitors
from thompson_agent.kafka.adapter import connect

EMBEDDED_SECONDS, EMBEDDED_VISITORS = 15 * 60, 400_000
"""The embedded broker keeps every message in memory, so a demo on it ends at either."""

_OVERTIME = 1.5
"""On a slow machine, the demo may take this many times its seconds. Then fewer visitors come."""
_FIRST_PACE, _LAST_PACE = 0.1, 1.9
"""Shares of the mean pace. It starts slowly, or the learning would be over before it is seen."""
_ENCORE_RATE = 150
"""The most visitors a second once the planned ones have come."""
_STEP_SECONDS, _ENCORE_STEP_SECONDS = 0.06, 0.5
"""Each step costs the agent a commit or two, and the embedded broker the memory for them."""
_QUIET_SECONDS, _PATIENCE_SECONDS = 5.0, 30.0
"""When a silent agent is mentioned, and when it is given up."""
_COUNT_SECONDS = 20.0
"""How long the agent may take to commit the last rewards."""


class Show:
    def __init__(self, scene: Scene, seconds: float, *, keep_going: bool) -> None:
        self._scene, self._seconds, self._keep_going = scene, seconds, keep_going
        self._screen = Screen(Console(), scene)
        self._agent: AgentProcesses | None = None
        self._embedded = False
        self._interrupted = False

    def with_own_agent(self, bootstrap: str | None, listen: str | None = None) -> None:
        """On the embedded broker, unless given another. `listen` is the status page's address."""
        say = self._screen.say
        self._embedded = bootstrap is None
        with ExitStack() as stack:
            if bootstrap is None:
                say("Starting the embedded broker...", "dim")
                bootstrap = stack.enter_context(embedded_broker())
            users_own = self._users_experiment()
            config = config_text(bootstrap, self._scene.played, users_own)
            agent = stack.enter_context(demo_agent(config, secured=not self._embedded))
            self._agent = agent
            if not self._embedded:
                # The agent would keep retrying a broker that is not there.
                with closing(connect(agent.kafka).cluster()) as cluster:
                    cluster.partition_counts(agent.kafka.names)
                stack.callback(say, words.leftovers(agent.kafka))
            say(f"Starting the agent on {bootstrap}, topics {agent.kafka.topic_prefix}.*...", "dim")
            agent.start(listen)
            if users_own:
                commands = words.curl_commands(agent.start_serve(), users_own)
                self._screen.offer(f"Get a decision of {users_own!r}, and reward it:", commands)
            self.visit(agent.kafka)
            self._check_counts(agent)

    def _users_experiment(self) -> str | None:
        """The name of an experiment for the user to call through `serve`, if there is to be one.

        Among the visitors' thousands, the user's clicks would not show, and would spoil the check.
        """
        if not self._keep_going:
            return None
        if find_spec("aiohttp") is None:
            self._screen.say("With the extra `serve`, you could also get decisions by curl.", "dim")
            return None
        name = "home"
        while any(audience.name == name for audience in self._scene.played):
            name += "-2"
        return name

    def visit(self, kafka: KafkaSettings) -> None:
        """Plays the visitors to whichever agent serves these topics."""
        address = self._agent.address if self._agent else None
        with closing(Visitors(kafka, self._scene.played)) as visitors:
            with self._interruptible(), self._screen.playing(address):
                ending = self._play(visitors)
                if self._agent or self._visited():
                    self._finish(visitors)
            for line in (*filter(None, [ending]), *words.outcome(self._scene)):
                self._screen.say(line)

    def _play(self, visitors: Visitors) -> str:
        """Returns why it ended early, if it did. The clock starts with the first visitor."""
        began = moved_at = time.monotonic()
        visited, size = 0, sum(audience.size for audience in self._scene.played)
        while not self._interrupted:
            now = time.monotonic()
            if not visited:
                began = now
            seconds = now - began
            if not self._keep_going and visited >= size:
                return ""
            if not self._keep_going and seconds > self._seconds * _OVERTIME:
                return f"Time ran out after {visited / size:.0%} of the visitors."
            if self._embedded and (seconds > EMBEDDED_SECONDS or visited >= EMBEDDED_VISITORS):
                return (
                    "Stopped, because the embedded broker keeps every message in memory. "
                    "With --bootstrap-servers there is no limit."
                )
            notice = self._step(visitors, *self._tempo(seconds, is_encore=visited >= size))
            if self._visited() > visited:
                visited, moved_at = self._visited(), now
            elif visitors.busy and now - moved_at > _QUIET_SECONDS:
                if not self._keep_going and now - moved_at > _PATIENCE_SECONDS:
                    raise AgentError("no agent answers; check that one is running with this config")
                notice = notice or "Waiting for the agent..."
            self._screen.update(seconds, notice)
        return ""

    def _tempo(self, seconds: float, *, is_encore: bool) -> tuple[float, float]:
        """The pace of the visitors, and the length of a step."""
        if self._agent is None:
            return 1, _STEP_SECONDS
        if is_encore:
            return min(_ENCORE_RATE * self._seconds / self._scene.size, 1), _ENCORE_STEP_SECONDS
        rise = min(seconds / self._seconds, 1)
        return _FIRST_PACE + rise * (_LAST_PACE - _FIRST_PACE), _STEP_SECONDS

    def _step(self, visitors: Visitors, pace: float, seconds: float) -> str:
        """Returns the fault, if there was one and the visitors are to sit it out."""
        if self._agent:
            self._agent.check()
        try:
            visitors.step(pace / self._seconds, seconds, endless=self._keep_going)
        except BrokerFault as fault:
            if self._agent or not self._keep_going:
                raise
            visitors.close()
            time.sleep(1)
            return f"Retrying: {fault}"
        return ""

    def _finish(self, visitors: Visitors) -> None:
        """Lets in the visitors who are waiting, so that every decision gets its feedback."""
        deadline = time.monotonic() + (_PATIENCE_SECONDS if self._agent else 3)
        while not self._step(visitors, 0, _STEP_SECONDS):
            if not visitors.busy or time.monotonic() > deadline:
                return

    def _visited(self) -> int:
        return sum(audience.visits.total() for audience in self._scene.played)

    def _check_counts(self, agent: AgentProcesses) -> None:
        sent: Counts = {}
        for audience in self._scene.played:
            for arm, visits in audience.visits.items():
                pulls, clicks, _ = sent.get((audience.experiment, arm), (0, 0, 0))
                pulls, clicks = pulls + visits, clicks + audience.clicks[arm]
                sent[audience.experiment, arm] = pulls, clicks, pulls - clicks
        visited = {audience.experiment for audience in self._scene.played}

        def committed() -> Counts:
            counts = agent.counts().items()
            return {arm: each for arm, each in counts if arm[0] in visited and any(each)}

        deadline = time.monotonic() + _COUNT_SECONDS
        while (held := committed()) != sent:
            agent.check()
            if time.monotonic() > deadline:
                wrong = min(arm for arm in held | sent if held.get(arm) != sent.get(arm))
                raise AgentError(
                    f"the agent's counts differ from what the visitors sent: arm {wrong[1]!r} of "
                    f"{wrong[0]!r} has the pulls, successes and failures "
                    f"{held.get(wrong, (0, 0, 0))}, and was sent {sent.get(wrong, (0, 0, 0))}"
                )
            time.sleep(0.1)
        pulls, clicks = (sum(counts[kind] for counts in held.values()) for kind in (0, 1))
        self._screen.say(
            f"Checked by arm: the agent has {pulls:,} pulls and {clicks:,} clicks, "
            "exactly as sent.",
            "green",
        )

    @contextmanager
    def _interruptible(self) -> Iterator[None]:
        """The first Ctrl-C or SIGTERM ends the demo with its summary, and a second at once."""

        def interrupt(*_: object) -> None:
            if self._interrupted:
                raise KeyboardInterrupt
            self._interrupted = True

        before = {each: signal.signal(each, interrupt) for each in (signal.SIGINT, signal.SIGTERM)}
        try:
            yield
        finally:
            for each, handler in before.items():
                signal.signal(each, handler)
