"""Each measurement: one subject in a process of its own, under one load. Each is taken once."""

import itertools
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from statistics import harmonic_mean, mean
from typing import Any, NamedTuple

import numpy as np
import orjson

from benchmarks.stream.rig import PARTITIONS, Process, Rig, Speed, Stalled, cpu_seconds, request
from tests.support.agents import AgentProcess, Deployment
from thompson_agent.demo.processes import Server

ROOT = Path(__file__).parents[2]
REWARDS = 4_000_000
REQUESTS = 600_000
SCRAPE_SECONDS = 5
SERVING = {"decide": "on_request", "feedback": "implicit"}


class Tail(NamedTuple):
    """Latency in seconds, at a rate of requests."""

    p99: float
    median: float
    rate: float


class Trials:
    def __init__(self, rig: Rig, folder: Path, peers: Path, seconds: float) -> None:
        self._rig, self._folder, self._peers, self._seconds = rig, folder, peers, seconds
        self._backlog = cache(self._fill_backlog)
        self.plain, self.bare = cache(self._plain), cache(self._bare)
        self.quix, self._served = cache(self._quix), cache(self._serve_and_join)

    def warm_up(self) -> None:
        """Lets the broker's compiler finish before anything is timed."""
        self._bare("librdkafka")

    def joined(self, client: str) -> Speed:
        """Input events a second, where each request's decision gets one reward."""
        rates, costs = zip(*self._served(client), strict=True)
        return Speed(harmonic_mean(rates), mean(costs))

    def latency(self, client: str) -> Tail:
        with self._deployment(client, _experiments(**SERVING)) as deployment:
            rate = self._served(client)[0].per_second / 3
            with _agent(deployment):
                return self._tail(deployment.prefix, rate)

    def bare_latency(self, client: str) -> Tail:
        """At the agent's rate, unless that is more than a third of the loop's own full load."""
        rate = min(self._served(client)[0].per_second, self.bare(client).per_second) / 3
        with self._rig.scratch() as prefix:
            source = self._rig.topic(f"{prefix}.requests")
            with self._copier(
                [sys.executable, "-m", f"{__package__}.bare", client], prefix, source
            ):
                return self._tail(prefix, rate)

    def idle(self, client: str) -> float:
        """The share of a core."""
        with self._deployment(client, _experiments()) as deployment, _agent(deployment) as agent:
            time.sleep(2)
            before, start = cpu_seconds(agent.process), time.monotonic()
            time.sleep(2 * SCRAPE_SECONDS)
            return (cpu_seconds(agent.process) - before) / (time.monotonic() - start)

    def _plain(self, client: str, arms: int, experiments: int) -> Speed:
        source, settings = self._backlog(arms, experiments), _experiments(arms, experiments)
        with (
            self._deployment(client, settings, topics={"rewards": source}) as deployment,
            _agent(deployment) as agent,
        ):
            return self._answered(agent.process, deployment.prefix, source, self._seconds)

    def _bare(self, client: str) -> Speed:
        return self._copied([sys.executable, "-m", f"{__package__}.bare", client])

    def _quix(self) -> Speed:
        return self._copied([str(self._peers), "-m", f"{__package__}.quix"], *_arms(10))

    def _serve_and_join(self, client: str) -> tuple[Speed, Speed]:
        """A backlog of requests, and then, for a restarted agent, one of their rewards."""
        rig = self._rig
        with self._deployment(client, _experiments(**SERVING)) as deployment:
            prefix = deployment.prefix
            requests, rewards = rig.topic(f"{prefix}.requests"), rig.topic(f"{prefix}.rewards")
            rig.fill(requests, ((b"e0", request(number)) for number in range(REQUESTS)))
            with _agent(deployment) as agent:
                serving = self._answered(agent.process, prefix, requests, np.inf)
            decisions = map(orjson.loads, rig.values(f"{prefix}.decisions", REQUESTS))
            click = b'{"experiment":"e0","decision_id":"%s","reward":1}'
            rig.fill(rewards, ((b"e0", click % each["decision_id"].encode()) for each in decisions))
            with _agent(deployment) as agent:
                joining, _ = rig.drain(agent.process, prefix, rewards, np.inf)
            if (joined := sum(won for _, won, _ in deployment.counts("e0").values())) != REQUESTS:
                raise Stalled(f"{joined} of {REQUESTS} rewards were joined")
        return serving, joining

    def _fill_backlog(self, arms: int, experiments: int) -> str:
        """Rewards at click rates of 1% to 10%, with arms and experiments in random order."""
        rng, size, names = np.random.default_rng(0), 200_000, _arms(arms)
        homes, pulled = rng.integers(experiments, size=size), rng.integers(arms, size=size)
        clicks = rng.random(size) < rng.uniform(0.01, 0.1, (experiments, arms))[homes, pulled]
        events = (
            {"experiment": f"e{home}", "arm": names[arm], "reward": int(click)}
            for home, arm, click in zip(homes, pulled, clicks, strict=True)
        )
        records = ((event["experiment"].encode(), orjson.dumps(event)) for event in events)
        topic = self._rig.topic(f"{self._rig.new_prefix()}.rewards")
        # Only the bare loops need the longest.
        length = REWARDS if (arms, experiments) == (10, 1) else REWARDS // 2
        self._rig.fill(topic, itertools.islice(itertools.cycle(records), length))
        return topic

    def _copied(self, program: list[str], *extra: str) -> Speed:
        source = self._backlog(10, 1)
        with (
            self._rig.scratch() as prefix,
            self._copier(program, prefix, source, *extra) as process,
        ):
            return self._answered(process, prefix, source, self._seconds)

    def _answered(self, process: Process, prefix: str, source: str, seconds: float) -> Speed:
        speed, done = self._rig.drain(process, prefix, source, seconds)
        if (written := self._rig.length(f"{prefix}.decisions")) < done:
            raise Stalled(f"{process.args!r} read {done} events and answered {written}")
        return speed

    def _tail(self, prefix: str, rate: float) -> Tail:
        topics = f"{prefix}.requests", f"{prefix}.decisions"
        seconds = self._rig.latencies(*topics, rate, 2 * self._seconds)
        return Tail(*np.percentile(seconds, [99, 50]), rate)

    @contextmanager
    def _copier(
        self, program: list[str], prefix: str, source: str, *extra: str
    ) -> Iterator[Process]:
        target = self._rig.topic(f"{prefix}.decisions")
        command = [*program, self._rig.bootstrap, prefix, source, target, *extra]
        server = Server(command, self._folder / f"{prefix}.log")
        try:
            yield server.process
        except Stalled as error:
            raise Stalled(f"{error}\n{server.last_words()}") from error
        finally:
            server.stop()

    @contextmanager
    def _deployment(self, client: str, experiments: Any, **kafka: Any) -> Iterator[Deployment]:
        """The product's defaults, but for what is given."""
        kafka |= {"client": client, "partitions": PARTITIONS}
        with (
            self._rig.scratch() as prefix,
            Deployment(self._folder, self._rig.bootstrap, prefix, experiments, **kafka) as made,
        ):
            yield made


def _arms(count: int) -> list[str]:
    return [f"a{number}" for number in range(count)]


def _experiments(arms: int = 10, count: int = 1, **settings: str) -> dict[str, Any]:
    return {f"e{number}": {"arms": _arms(arms), **settings} for number in range(count)}


@contextmanager
def _agent(deployment: Deployment) -> Iterator[AgentProcess]:
    """An agent that is ready, and is scraped as Prometheus would."""
    agent, ended = deployment.start(), threading.Event()

    def scrape() -> None:
        pause = SCRAPE_SECONDS / 2
        while not ended.wait(pause):
            agent.get("/metrics")
            pause = SCRAPE_SECONDS

    scraper = threading.Thread(target=scrape)
    scraper.start()
    try:
        yield agent
    finally:
        ended.set()
        scraper.join()
    agent.stop()
    if faults := [line for line in agent.logs() if line["level"] in ("warning", "error")]:
        raise Stalled(f"the agent complained: {faults[0]}")
