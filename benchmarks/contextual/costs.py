"""What the contextual model costs in time and memory. Every time is that of the processor."""

import multiprocessing
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path

import orjson

from benchmarks.contextual.worlds import Context, world
from benchmarks.studies import HOME, Site
from thompson_agent.client import Client, KafkaSettings
from thompson_agent.core.batch import EventBatch, Kind
from thompson_agent.core.events import allocation_key
from thompson_agent.demo.broker import embedded_broker
from thompson_agent.kafka.adapter import connect


def contexts(count: int) -> list[Context]:
    """Of ten features."""
    return world("ten", 0, count).contexts


def _site(model: str, arms: int, **settings: object) -> Site:
    names = [f"arm{number}" for number in range(arms)]
    return Site(names, 0, model=model, feedback="implicit", window="1d", **settings)


@contextmanager
def choosing_client(arms: int) -> Iterator[Client]:
    """A client that has read a model of this many arms from a broker."""
    site, visitors = _site("contextual", arms, allocation_interval="1s"), contexts(2000)
    for context in visitors:
        site.send(Kind.REQUEST, context=context)
    for decision in site.step()[::10]:
        site.send(Kind.REWARD, decision_id=decision["decision_id"], reward=1.0)
    site.engine.apply(EventBatch.from_rows(site.inbox), site.now)
    site.engine.decide(site.now + 60_000)
    (allocation,) = site.engine.take_outputs().allocations
    with embedded_broker() as address:
        settings = KafkaSettings(bootstrap_servers=address)
        kafka, names = connect(settings), settings.names
        with closing(kafka.cluster()) as cluster, closing(kafka.writer()) as writer:
            for topic in (names.rewards, names.allocations):
                cluster.create_topic(topic, 1, {})
                cluster.end_offsets([(topic, 0)])
            value = orjson.dumps(allocation)
            writer.send(names.allocations, 0, allocation_key(HOME, None), value)
            writer.flush()
        with Client(settings) as client:
            assert client.wait_for(HOME, 60)
            yield client


def choice_microseconds(client: Client) -> float:
    """The caller's own time in `Client.choose`, which includes queueing the impression."""
    visitors, rounds = contexts(2000), []
    for _ in range(3):
        start = time.thread_time()
        for context in visitors:
            client.choose(HOME, context=context)
        rounds.append(time.thread_time() - start)
    return min(rounds) / len(visitors) * 1e6


def with_a_million_open(model: str) -> tuple[float, float]:
    """The resident bytes of each open decision, and the milliseconds of a step that refreshes."""
    # A forked process would fill the memory that earlier rows have freed, and seem not to grow.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_a_million_open, model).result()


def _with_a_million_open(model: str) -> tuple[float, float]:
    site, visitors = _site(model, 20), contexts(2000)

    def step(count: int) -> None:
        for context in visitors:
            site.send(Kind.REQUEST, context=context, count=count)
        for decision in site.step()[::30]:
            site.send(Kind.REWARD, decision_id=decision["decision_id"], reward=1.0)
        site.engine.changes()

    def resident(steps: int) -> int:
        for _ in range(steps):
            step(10)
        return int(Path("/proc/self/statm").read_text().split()[1]) * 4096

    before = resident(10)
    size = (resident(40) - before) / (40 * 10 * len(visitors))
    visitors, times = visitors[:30], []
    for _ in range(6):
        start = time.process_time()
        step(1)
        times.append(time.process_time() - start)
    return size, max(times[1:]) * 1000
