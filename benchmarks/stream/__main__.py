"""The agent on Apache Kafka, beside its release, a bare copy loop and Quix Streams with River.

Each subject runs alone, in a process of its own, on six partitions with one event a message. The
agent has its default settings, writes its state with each commit, and is scraped every 5 s. Speeds
are committed input events a second on a backlog, by the wall clock; beside each stands the
subject's CPU time for an event. Rows against the release and against Quix Streams are medians of
three trials, taken in turns. Name ROWS to run only those. Needs Linux and the extra `fast`.
A missed target exits with 1.
"""

import signal
import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import NamedTuple

import click

from benchmarks.stream.rig import Rig, Speed, Stalled
from benchmarks.stream.trials import ROOT, Tail, Trials
from tests.support.brokers import FULL_JVM, ApacheKafka, Unavailable
from tests.support.released import FIRST_RELEASE, NoHistory
from thompson_agent.core.errors import AgentError

CLIENTS = ("kafka-python", "librdkafka")


class Result(NamedTuple):
    work: str
    ours: str
    against: str
    ratio: str
    target: str
    met: bool


def compare(work: str, ours: Speed, name: str, theirs: Speed, target: float) -> Result:
    def show(speed: Speed) -> str:
        return f"{speed.per_second:,.0f}/s, {speed.cpu_per_event * 1e6:.1f} µs"

    ratio = ours.per_second / theirs.per_second
    against = f"{name}: {show(theirs)}"
    return Result(work, show(ours), against, f"{ratio:.2f}", f"≥ {target:.2g}", ratio >= target)


def medians(*subjects: Callable[[], Speed]) -> list[Speed]:
    """The subjects take turns, so that a change in the machine's load falls on all."""
    rounds = [[subject() for subject in subjects] for _ in range(3)]
    return [sorted(speeds)[1] for speeds in zip(*rounds, strict=True)]


def against_release(work: str, trial: Callable[[bool], Speed], target: float) -> Result:
    try:
        theirs, ours = medians(partial(trial, True), partial(trial, False))
    except NoHistory as reason:
        return Result(work, f"Skipped: {reason}", "", "", "", True)
    return compare(work, ours, FIRST_RELEASE, theirs, target)


def impressions(trials: Trials, client: str) -> Result:
    trial, target = partial(trials.impressions, client, 1), {"kafka-python": 2, "librdkafka": 2.5}
    return against_release("Impressions with outside ids, 5% clicks", trial, target[client])


def impressions_200(trials: Trials, client: str) -> Result:
    trial = partial(trials.impressions, client, 200)
    return against_release("The same over 200 experiments", trial, 1.5)


def contextual(trials: Trials, client: str) -> Result:
    ours, plain = (trials.clicks(client, model) for model in ("contextual", "bernoulli"))
    return compare("Impressions with 10 features, 20 arms", ours, "Plain model", plain, 1 / 5)


def exclude(trials: Trials, client: str) -> Result:
    trial = partial(trials.exclusions, client, 0)
    return against_release("A request among 100 arms, with its own `exclude`", trial, 6)


def slate(trials: Trials, client: str) -> Result:
    trial = partial(trials.exclusions, client, 10)
    return against_release("A slate of 10 from them, with its own `exclude`", trial, 10)


def quix(trials: Trials, client: str) -> Result:
    ours, theirs = medians(partial(trials.plain_afresh, client, 10, 1), trials.quix)
    return compare("Reward in, decision out", ours, "Quix Streams, River", theirs, 12)


def bare(trials: Trials, client: str) -> Result:
    ours, target = trials.plain(client, 10, 1), {"kafka-python": 0.7, "librdkafka": 0.25}[client]
    return compare("Reward in, decision out", ours, "Bare loop", trials.bare(client), target)


def joined(trials: Trials, client: str) -> Result:
    ours, plain = trials.joined(client), trials.plain(client, 10, 1)
    return compare("Request, decision, joined reward", ours, "Plain loop", plain, 1 / 2)


def arms(trials: Trials, client: str) -> Result:
    ours, plain = trials.plain(client, 1000, 1), trials.plain(client, 10, 1)
    return compare("1,000 arms", ours, "10 arms", plain, 1 / 2)


def experiments(trials: Trials, client: str) -> Result:
    ours, plain = trials.plain(client, 10, 1000), trials.plain(client, 10, 1)
    return compare("1,000 busy experiments", ours, "One experiment", plain, 1 / 3)


def latency(trials: Trials, client: str) -> Result:
    def show(tail: Tail) -> str:
        return f"{tail.p99 * 1e3:.0f} ms (median {tail.median * 1e3:.0f}) at {tail.rate:,.0f}/s"

    ours, theirs = trials.latency(client), trials.bare_latency(client)
    ratio, more = ours.p99 / theirs.p99, ours.p99 - theirs.p99
    return Result(
        "Request to committed decision, p99",
        show(ours),
        f"Bare loop: {show(theirs)}",
        f"{ratio:.2f}, {more * 1e3:+.0f} ms",
        "≤ 2, or ≤ +25 ms",
        ratio <= 2 or more <= 0.025,
    )


def idle(trials: Trials, client: str) -> Result:
    share = trials.idle(client)
    return Result("Idle", f"{share:.1%} of a core", "", "", "< 2%", share < 0.02)


ROWS: dict[str, Callable[[Trials, str], Result]] = {
    row.__name__: row
    for row in (
        *(impressions, impressions_200, contextual, exclude, slate, quix),
        *(bare, joined, arms, experiments, latency, idle),
    )
}
FIRST_CLIENT_ONLY = ("exclude", "slate", "quix")
"""Rows whose target holds for the faster client, or hardly depends on the client."""


@click.command(help=__doc__)
@click.argument("rows", nargs=-1, type=click.Choice(list(ROWS)))
@click.option("--client", "clients", multiple=True, type=click.Choice(CLIENTS), default=CLIENTS)
@click.option("--bootstrap-servers", help="Use this Apache Kafka, and start none.")
@click.option(
    "--peers",
    type=click.Path(path_type=Path),
    default=ROOT / ".venv-bench/bin/python",
    help="A Python that has benchmarks/requirements.txt. Default: that of .venv-bench.",
)
@click.option(
    "--seconds",
    type=click.FloatRange(1),
    default=2,
    show_default=True,
    help="How long a backlog is timed. Latency is timed for twice as long.",
)
def main(
    rows: tuple[str, ...],
    clients: tuple[str, ...],
    bootstrap_servers: str | None,
    peers: Path,
    seconds: float,
) -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the subject ends too.
    rows, missed = rows or tuple(ROWS), False
    if "quix" in rows and not peers.exists():
        raise click.ClickException(f"{peers} is missing; `make bench` installs the peers")
    try:
        with ExitStack() as stack:
            own = None if bootstrap_servers else stack.enter_context(ApacheKafka(jvm=FULL_JVM))
            rig = stack.enter_context(closing(Rig(own.bootstrap if own else bootstrap_servers)))
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            trials = Trials(rig, folder, peers.absolute(), seconds)
            if own:
                trials.warm_up()
            print("| Client | Work | The agent | Against | Ratio | Target |\n" + "| --- " * 6 + "|")
            for client in clients:
                for row in rows:
                    if row in FIRST_CLIENT_ONLY and client != clients[0]:
                        continue
                    *cells, met = ROWS[row](trials, client)
                    missed |= not met
                    print(
                        f"| {client} | {' | '.join(cells)}{'' if met else ' (missed)'} |",
                        flush=True,
                    )
    except (AgentError, Stalled, Unavailable) as error:
        raise click.ClickException(str(error)) from error
    sys.exit(missed)


if __name__ == "__main__":
    main()
