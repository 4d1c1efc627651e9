"""What being watched costs: `python -m benchmarks.monitoring`.

The real engine takes rewards flat out, with no Kafka, while Prometheus's part and a browser's are
played over HTTP. The readers' share of all processor time is what the loop loses.
"""

import itertools
import threading
import time

import numpy as np

from tests.support.scraping import fetch
from thompson_agent.config.root import Config
from thompson_agent.core.batch import EventBatch
from thompson_agent.engine.engine import Engine
from thompson_agent.monitoring.monitor import Monitor
from thompson_agent.monitoring.routes import serving

SECONDS = 15
"""One scrape interval."""
SIZES = ((1, 10), (1, 10_000), (1000, 10))
"""Experiments, and the arms of each."""


class Loop:
    def __init__(self, experiments: int, arms: int) -> None:
        settings = {"arms": list(map(str, range(arms))), "decide": "on_request"}
        self._names = [f"e{number}" for number in range(experiments)]
        config = Config.model_validate(
            {"http": {"listen": "127.0.0.1:0"}, "experiments": dict.fromkeys(self._names, settings)}
        )
        self._engine, self.monitor = Engine(config, None, b""), Monitor(config)
        self._arms, self._rng, self._published_at = arms, np.random.default_rng(1), 0.0

    def step(self) -> None:
        now = int(time.time() * 1000)
        arms, clicks = self._rng.integers(self._arms, size=5000), self._rng.random(5000) < 0.05
        events = [
            {"experiment": name, "arm": str(arm), "reward": float(click)}
            for name, arm, click in zip(itertools.cycle(self._names), arms, clicks)
        ]
        self._engine.apply(EventBatch.from_rows(events), now)
        self._engine.decide(now)
        self._engine.take_outputs()
        self.monitor.beat()
        if time.monotonic() - self._published_at > 0.25:
            self.monitor.publish(self._engine.views())
            self._published_at = time.monotonic()


def watch(loop: Loop, address: str, busy: bool, paths: dict[str, float]) -> str:
    """Asks for each path at its interval, for one scrape interval."""
    waits, end = [], time.monotonic() + SECONDS

    def read(path: str, interval: float) -> None:
        while (start := time.monotonic()) < end:
            fetch(address, path)
            if path == "/metrics":
                waits.append(time.monotonic() - start)
            time.sleep(max(min(start + interval, end) - time.monotonic(), 0))

    readers = [threading.Thread(target=read, args=each) for each in paths.items()]
    process, own = time.process_time(), time.thread_time()
    for reader in readers:
        reader.start()
    while busy and any(reader.is_alive() for reader in readers):
        loop.step()
    for reader in readers:
        reader.join()
    process, own = time.process_time() - process, time.thread_time() - own
    share = (process - own) / (process if busy else SECONDS)
    return f"{share:6.1%}, scrape {np.median(waits):5.2f} s"


def main() -> None:
    print("Readers' share of the processor time (idle: of one core), and the wait for a scrape")
    for experiments, arms in SIZES:
        loop = Loop(experiments, arms)
        with serving(loop.monitor) as address:
            loop.step()
            print(f"{experiments:,} × {arms:,} arms")
            scraped = {"/metrics": SECONDS}
            for name, paths in (
                ("scraped", scraped),
                ("and a page open", scraped | {"/page.json": 1.5}),
                ("scraped without pause", {"/metrics": 0}),
            ):
                print(f"  busy, {name:<22}", watch(loop, address, True, paths), flush=True)
            while b"bandit_deferred_experiments 0" not in (body := fetch(address, "/metrics").body):
                pass
            print(f"  idle, {'scraped':<22}", watch(loop, address, False, scraped))
            print(f"  {len(body.splitlines()):,} lines of metrics", flush=True)


if __name__ == "__main__":
    main()
