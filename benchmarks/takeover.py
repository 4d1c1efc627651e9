"""How long experiments go unserved when an agent ends, and how long its state takes to restore.

python -m benchmarks.takeover [--bootstrap-servers HOST:PORT] [--client NAME]
"""

import itertools
import signal
import tempfile
import time
import uuid
from contextlib import ExitStack, contextmanager
from pathlib import Path
from statistics import median

import click
from confluent_kafka.admin import AdminClient

from tests.faults.rig import CLIENTS, Rig
from tests.support.agents import PRODUCT, Deployment
from tests.support.brokers import FULL_JVM, ApacheKafka
from tests.support.clients import until

SESSION_TIMEOUT = 10
TARGETS = {signal.SIGKILL: SESSION_TIMEOUT + 5, signal.SIGTERM: 3}
DEMO_DECISIONS = 60_000
SIZES = (10_000, 100_000, 1_000_000, 10_000_000)
HISTORIES = (100, 2000, 10_000)
PATIENCE = 900

bootstrap_option = click.option(
    "--bootstrap-servers", "bootstrap", help="An Apache Kafka to use. One is started if not given."
)
client_option = click.option(
    "--client", "clients", type=click.Choice(CLIENTS), multiple=True, default=CLIENTS
)


@contextmanager
def sites(bootstrap):
    """Yields a function that gives a folder, the broker's address and a new topic prefix."""
    with ExitStack() as stack:
        bootstrap = bootstrap or stack.enter_context(ApacheKafka(jvm=FULL_JVM)).bootstrap
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        stem, numbers = f"bench-{uuid.uuid4().hex[:8]}", itertools.count()
        stack.callback(_delete_topics, bootstrap, stem)
        yield lambda: (folder, bootstrap, f"{stem}-{next(numbers)}")


def _delete_topics(bootstrap, stem):
    with AdminClient({"bootstrap.servers": bootstrap, "log_level": 0}) as admin:
        if ours := [name for name in admin.list_topics(timeout=60).topics if name.startswith(stem)]:
            Rig.await_all(admin.delete_topics(ours))


def takeover(site, client, repeats):
    """From the signal until every experiment has answered a request made after the agent ended."""
    settings = {"session_timeout": f"{SESSION_TIMEOUT}s", "snapshot_interval": "5m"}
    with Rig(*site(), program=PRODUCT, **settings) as rig, rig.load:
        rig.start(client)
        for name in ("shelf", "banner", "news"):
            request = {"experiment": name, "request_id": "0", "count": DEMO_DECISIONS // 3}
            rig.deployment.send(request, topic="requests")
        for number, target in TARGETS.items():
            waits = []
            for _ in range(repeats):
                rig.start(client)
                rig.await_service()
                time.sleep(1 + rig.random.random())
                leaving, started = rig.agents.pop(0), time.monotonic()
                leaving.process.send_signal(number)
                leaving.process.wait()
                rig.await_service()
                waits.append(time.monotonic() - started)
            click.echo(
                f"  after {number.name}: median {median(waits):.1f} s, "
                f"longest {max(waits):.1f} s, target {target} s"
            )


def recovery_by_size(site, client, repeats):
    with _one_home(site, client) as deployment:
        agent, made = deployment.start(), 0
        for size in SIZES:
            counts = [min(size - at, 1_000_000) for at in range(made, size, 1_000_000)]
            deployment.send(*({"experiment": "home", "count": n} for n in counts), topic="requests")
            _await_metric(agent, "bandit_pulls_total", made := size)
            agent, seconds = _restarts(deployment, agent, repeats)
            click.echo(f"  {size:>10,} open decisions: restored in {seconds:.2f} s")


def recovery_by_history(site, client, repeats):
    """The state stays as small as it began. Nothing has been compacted yet."""
    reward, name = {"experiment": "home", "arm": "a", "reward": 1}, "bandit_commit_duration_seconds"
    with _one_home(site, client) as deployment:
        agent, commits = deployment.start(), 0
        for history in HISTORIES:
            while (total := commits + int(agent.metric(f"{name}_count"))) < history:
                for _ in range(100):
                    deployment.send(reward)
                    time.sleep(0.002)
            commits, (agent, seconds) = total, _restarts(deployment, agent, repeats)
            click.echo(f"  {commits:>10,} commits of history: restored in {seconds:.2f} s")


def _one_home(site, client):
    home = {"arms": list("abcde"), "decide": "on_request", "feedback": "implicit", "window": "24h"}
    return Deployment(*site(), {"home": home}, partitions=1, client=client)


def _await_metric(agent, name, value):
    until(lambda: time.sleep(0.5) or agent.metric(name) >= value, PATIENCE)


def _restarts(deployment, agent, repeats):
    """The last agent, and the median seconds from an assignment to being able to work on it."""
    seconds = []
    for _ in range(repeats):
        agent.stop()
        agent = deployment.start()
        seconds.append(agent.await_log("assigned")["seconds"])
    return agent, median(seconds)


PARTS = {"takeover": takeover, "size": recovery_by_size, "history": recovery_by_history}


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@bootstrap_option
@client_option
@click.option("--repeats", type=click.IntRange(1), default=5, show_default=True)
def main(parts, bootstrap, clients, repeats):
    with sites(bootstrap) as site:
        for part in parts or PARTS:
            for client in clients:
                click.echo(f"{part}, {client}")
                PARTS[part](site, client, repeats)


if __name__ == "__main__":
    main()
