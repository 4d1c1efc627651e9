"""What millions of pending decisions cost: memory, commits, and the way through Kafka. Linux only.

Each size is built in a fresh process, whose resident memory is what is reported.
"""

import multiprocessing
import resource
import tempfile
import time
import uuid
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np

from benchmarks.paper import table
from benchmarks.studies import HOME, MINUTE, Site
from tests.support.agents import Deployment
from tests.support.brokers import FULL_JVM, ApacheKafka, Unavailable
from tests.support.clients import until
from thompson_agent.core.batch import Kind
from thompson_agent.engine.decide.cache import RefreshBudget
from thompson_agent.snapshots.changelog import Changelog
from thompson_agent.snapshots.files import write_snapshot

SETTINGS = {"feedback": "implicit", "window": "24h", "decide": "on_request"}
KINDS = ((False, 10), (False, 10_000), (True, 10))
"""Whether the ids come from outside, and the number of arms."""
_STEPS, _STEP = 200, 6 * MINUTE
_COMMITS, _CHANGED = 20, 100


class Backlog:
    """An experiment that gathers unanswered decisions over 20 hours of its window."""

    def __init__(self, outside: bool, arms: int, start: int) -> None:
        self.arms, self._outside = [f"arm-{n}" for n in range(arms)], outside
        self.site = Site(self.arms, 0, start=start, step=_STEP, budget=RefreshBudget(), **SETTINGS)
        self._rng, self._log = np.random.default_rng(0), Changelog(1, 0)
        self.sample: list[str] = []
        """Some ids of every age."""

    def add(self, count: int) -> None:
        if self._outside:
            digits = self._rng.bytes(16 * count).hex()
            ids = [digits[at : at + 32] for at in range(0, len(digits), 32)]
            arms = self._rng.integers(len(self.arms), size=count).tolist()
            for arm, each in zip(arms, ids, strict=True):
                self.site.send(Kind.IMPRESSION, arm=self.arms[arm], decision_id=each)
            self.site.step()
        else:
            ids = [each["decision_id"] for each in self.site.ask(count)]
        self.sample += ids[:20]

    def fill(self, count: int) -> None:
        for _ in range(_STEPS):
            self.add(count // _STEPS)
            self.commit()

    def commit(self) -> int:
        """Returns the bytes that would go to Kafka."""
        records = self._log.delta(self.site.engine.changes(), self.site.now)
        return sum(len(value) for _, value in records)

    def small_commit(self) -> tuple[float, int]:
        """The processor time and the bytes of storing some new decisions, and as many rewards."""
        for _ in range(_CHANGED):
            answered = self.sample.pop(self._rng.integers(len(self.sample)))
            self.site.send(Kind.REWARD, decision_id=answered, reward=1.0)
        self.add(_CHANGED)
        started = time.process_time()
        size = self.commit()
        return time.process_time() - started, size


class Cost(NamedTuple):
    resident: int
    peak: int
    """While a full snapshot is made."""
    commit_seconds: float
    commit_bytes: float
    snapshot_seconds: float
    snapshot_bytes: int
    unanswered: str
    """The id of one of the oldest decisions."""


def _resident() -> int:
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()


def _measure(outside: bool, arms: int, count: int, keep: Path | None) -> Cost:
    start = time.time_ns() // 10**6 - (_STEPS + _COMMITS + 2) * _STEP
    backlog = Backlog(outside, arms, start)
    backlog.add(1)
    before = _resident()
    backlog.fill(count)
    resident = _resident() - before
    seconds, size = np.median([backlog.small_commit() for _ in range(_COMMITS)], axis=0)
    started = time.process_time()
    cells = backlog.site.engine.dump()
    stored = sum(len(value) for _, value in Changelog(1, 0).snapshot(cells, 0))
    took = time.process_time() - started
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 - before
    if keep:
        write_snapshot(keep, cells)
    return Cost(resident, peak, seconds, size, took, stored, backlog.sample[0])


def measure(outside: bool, arms: int, count: int, keep: Path | None = None) -> Cost:
    """With `keep`, the state is left in that file."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, outside, arms, count, keep).result()


def through_kafka(snapshot: Path, arms: int, unanswered: str, bootstrap: str) -> int:
    """Imports the state, has an agent snapshot it and die, and has the next one restore it.

    Returns how many decisions are then pending. One has been answered on the way.
    """
    experiments = {HOME: {"arms": [f"arm-{n}" for n in range(arms)], **SETTINGS}}
    prefix, sections = f"pending-{uuid.uuid4().hex[:8]}", {"log": {"level": "debug"}}
    kafka = {"partitions": 1, "snapshot_interval": "1s"}
    with Deployment(snapshot.parent, bootstrap, prefix, experiments, sections, **kafka) as cluster:
        cluster.command("snapshot", "import", snapshot)
        first = cluster.start()
        first.await_log("snapshot")
        first.kill()
        second = cluster.start()
        cluster.send({"experiment": HOME, "decision_id": unanswered, "reward": 1})
        until(lambda: second.metric("bandit_posterior_successes") == _COMMITS * _CHANGED + 1)
        return int(second.metric("bandit_pending_decisions"))


def rows(sizes: tuple[int, ...], folder: Path, bootstrap: str) -> Iterator[list[str]]:
    for outside, arms in KINDS:
        for count in sizes:
            keep = folder / "state" if count == max(sizes) and arms == 10 else None
            cost = measure(outside, arms, count, keep)
            yield [
                *("Outside" if outside else "Own", f"{arms:,}", f"{count:,}"),
                *(f"{cost.resident / count:.0f}", f"{cost.peak / count:.0f}"),
                f"{cost.commit_seconds * 1000:.1f} ms, {cost.commit_bytes / 1000:.1f} kB",
                f"{cost.snapshot_seconds:.2f} s, {cost.snapshot_bytes / 1e6:.1f} MB",
                f"{through_kafka(keep, arms, cost.unanswered, bootstrap):,}" if keep else "",
            ]


@click.command(help=__doc__)
@click.option(
    "--size",
    "sizes",
    type=click.IntRange(10_000, 15_000_000),
    multiple=True,
    default=(1_000_000, 10_000_000),
    show_default=True,
)
@click.option("--bootstrap-servers", help="Use this Apache Kafka, and start none.")
def main(sizes: tuple[int, ...], bootstrap_servers: str | None) -> None:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        try:
            bootstrap = (
                bootstrap_servers or stack.enter_context(ApacheKafka(jvm=FULL_JVM)).bootstrap
            )
        except Unavailable as reason:
            raise click.ClickException(str(reason)) from None
        header = ["Ids", "Arms", "Pending", "Bytes each", "At a snapshot"]
        header += [f"Commit of {2 * _CHANGED} changes", "Snapshot", "Restored from Kafka"]
        table("Pending decisions", header, rows(sizes, folder, bootstrap))


if __name__ == "__main__":
    main()
