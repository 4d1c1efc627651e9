"""Requests a second of `serve` on one core, beside the same server answering a constant.

python -m benchmarks.serve [--bootstrap-servers HOST:PORT]

It needs wrk and Linux. The server has one core, and wrk and Kafka share the others. It fails if a
plain choice gets under half the constant's rate, or if an impression does not reach Kafka.
"""

import asyncio
import os
import re
import shutil
import subprocess
import sys
import tempfile
import uuid
from contextlib import ExitStack
from pathlib import Path
from statistics import median
from typing import NamedTuple

import click
import orjson
from aiohttp import web

from benchmarks.stream.rig import cpu_seconds
from tests.support.agents import PRODUCT, Deployment
from tests.support.brokers import FULL_JVM, ApacheKafka
from tests.support.clients import until
from tests.support.serving import ServeProcess, written
from thompson_agent import logs
from thompson_agent.config.root import Config
from thompson_agent.serve import server
from thompson_agent.serve.guard import Guard

ARMS = [f"arm-{number}" for number in range(100)]
TOKEN = uuid.uuid4().hex
TARGET = 0.5
CHOOSE = "/v1/experiments/home/choose"
CONSTANT = (sys.executable, "-c", "from benchmarks.serve import answer_a_constant as run; run()")


class Case(NamedTuple):
    path: str
    body: str


CASES = {
    "a constant": Case(CHOOSE, "{}"),
    "choose": Case(CHOOSE, "{}"),
    "choose, unit": Case(CHOOSE, '{"unit": "user-42"}'),
    "OFREP, targetingKey": Case(
        "/ofrep/v1/evaluate/flags/home", '{"context": {"targetingKey": "user-42"}}'
    ),
    "reward": Case("/v1/experiments/home/rewards", '{"decision_id": "d1", "reward": 1}'),
}


def answer_a_constant() -> None:
    """Starts aiohttp as `serve` does, with one route that reads nothing and checks nothing."""
    body = orjson.dumps({"experiment": "home", "decision_id": TOKEN, "arm": "arm-1"})

    async def answer(_: web.Request) -> web.Response:
        return web.Response(body=body, content_type="application/json")

    async def run() -> None:
        application = web.Application()
        application.router.add_post(CHOOSE, answer)
        await server.start(application, server.bind("127.0.0.1:0", Guard(Config().serve)))
        await asyncio.Event().wait()

    logs.configure(Config().log)
    asyncio.run(run())


def measure(process: ServeProcess, case: Case, seconds: int, folder: Path) -> tuple[float, float]:
    """Requests a second, and the microseconds of CPU that all threads spend on each."""
    script = folder / "request.lua"
    script.write_text(f'wrk.method = "POST"\nwrk.body = [[{case.body}]]\n')
    headers = ["-H", "Content-Type: application/json", "-H", f"Authorization: Bearer {TOKEN}"]
    url = f"http://{process.address}{case.path}"
    before = cpu_seconds(process.process)
    command = ["wrk", "-t1", "-c32", f"-d{seconds}s", "-s", str(script), *headers, url]
    report = subprocess.check_output(command, text=True)
    if "Non-2xx" in report or "Socket errors" in report:
        raise click.ClickException(f"some requests failed:\n{report}")
    count = int(re.search(r"(\d+) requests in", report)[1])
    rate = float(re.search(r"Requests/sec: +(\S+)", report)[1])
    return rate, 1e6 * (cpu_seconds(process.process) - before) / count


@click.command(help=__doc__)
@click.option("--bootstrap-servers", help="Leaves its topics there. Default: a new Apache Kafka.")
@click.option("--client", "library", default="kafka-python", show_default=True)
@click.option("--seconds", type=click.IntRange(1), default=3, help="Of each case in each round.")
@click.option("--rounds", type=click.IntRange(1), default=5)
def main(bootstrap_servers: str | None, library: str, seconds: int, rounds: int) -> None:
    if not shutil.which("wrk"):
        raise click.ClickException("wrk is not installed")
    *others, core = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, others or [core])
    pinned = ("taskset", "--cpu-list", str(core))
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        bootstrap = bootstrap_servers or stack.enter_context(ApacheKafka(jvm=FULL_JVM)).bootstrap
        experiments = {"home": {"arms": ARMS, "decide": "on_request"}}
        prefix, sections = f"benchmark-{uuid.uuid4().hex[:8]}", {"serve": {"token": TOKEN}}
        site = Deployment(
            folder, bootstrap, prefix, experiments, sections, partitions=1, client=library
        )
        stack.enter_context(site)
        # The agent publishes the allocation, and then leaves the machine to the benchmark.
        agent = site.start()
        with site.follow("allocations") as allocations:
            allocations.take(1)
        agent.stop()
        real = ServeProcess(site, program=(*pinned, *PRODUCT))
        constant = ServeProcess(site, program=(*pinned, *CONSTANT))
        until(lambda: real.get("/readyz")[0] == 200)

        # Interleaved, so that a noisy moment falls on every case alike.
        runs: dict[str, list[tuple[float, float]]] = {name: [] for name in CASES}
        for _ in range(rounds):
            for name, case in CASES.items():
                process = constant if name == "a constant" else real
                runs[name].append(measure(process, case, seconds, folder))
        chosen = real.metric("bandit_serve_requests_total", status="200")
        fallbacks = real.metric("bandit_serve_fallbacks_total")
        real.stop()
        arrived = len({event["decision_id"] for event in written(site, "impression")})

    print(f"{len(ARMS)} arms, {library}, 32 connections; medians of {rounds} rounds of {seconds} s")
    print(f"{'':22}{'requests/s':>12}{'ratio':>8}{'CPU µs':>9}")
    missed = arrived != chosen or fallbacks > 0
    for name, results in runs.items():
        rate, cpu = map(median, zip(*results, strict=True))
        ratio = rate / median(each[0] for each in runs["a constant"])
        missed |= name == "choose" and ratio < TARGET
        print(f"{name:22}{rate:12,.0f}{ratio:8.2f}{cpu:9.1f}")
    print(f"{chosen:,.0f} choices, {fallbacks:,.0f} fallbacks, {arrived:,} impressions in Kafka.")
    sys.exit(missed)


if __name__ == "__main__":
    main()
