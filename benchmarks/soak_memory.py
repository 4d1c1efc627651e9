"""An agent's memory over a long run with rebalances, and under a backlog. Needs Linux.

python -m benchmarks.soak_memory [--minutes 10] [--events 5000000] [--bootstrap-servers HOST:PORT]
"""

import re
import time
from contextlib import closing
from pathlib import Path
from statistics import median

import click
from confluent_kafka import Producer
from confluent_kafka.admin import AdminClient, NewTopic

from benchmarks.takeover import PATIENCE, bootstrap_option, client_option, sites
from tests.faults.rig import Rig
from tests.support.agents import PRODUCT, Deployment
from tests.support.clients import until

PERIODS = 5
PARTITIONS = 6


def megabytes(agent, field):
    status = Path(f"/proc/{agent.process.pid}/status").read_text()
    return int(re.search(rf"{field}:\s*(\d+)", status)[1]) * 1024 / 1e6


def long_run(site, client, minutes, pause):
    """The fault suite's traffic, while a second agent comes and goes.

    The state must soon stop growing, so that any rise is the process's own. So decisions and ids
    are remembered briefly, and there are no segments, whose periods would take hours to fill.
    """
    with Rig(*site(), program=PRODUCT, session_timeout="10s", snapshot_interval="5m") as rig:
        rig.load.traffic.segments, rig.load.pause = [None], 0.2
        sections = rig.deployment.sections
        for settings in (*sections["experiments"].values(), sections["defaults"]):
            settings |= {"window": "10s", "grace": "10s", "repeat_window": "20s"}
        # Each rebalance should have something to drop and restore.
        ballast = {f"ballast-{number}": {"arms": ["a"], "window": "24h"} for number in range(8)}
        sections["experiments"] |= ballast
        rig.deployment.write_config()
        agent = rig.start(client)
        agent.await_log("ready")
        for name in ballast:
            shown = {"type": "impression", "experiment": name, "arm": "a"}
            for start in range(0, 50_000, 5000):
                rig.deployment.send([shown | {"decision_id": start + n} for n in range(5000)])
        sizes = []
        with rig.load:
            for _ in range(PERIODS):
                samples, end = [], time.monotonic() + 60 * minutes / PERIODS
                while time.monotonic() < end:
                    guest = rig.start(client)
                    rig.await_service()
                    rig.stop(guest)
                    rig.await_service()
                    time.sleep(pause)
                    samples.append(megabytes(agent, "VmRSS"))
                sizes.append(median(samples))
        click.echo(
            f"  {minutes:g} minutes and {len(agent.logs('assigned'))} rebalances, by fifths: "
            f"{', '.join(f'{size:.0f}' for size in sizes)} MB; "
            f"at most {megabytes(agent, 'VmHWM'):.0f} MB"
        )


def backlog(site, client, count):
    """Impressions and clicks, 1,000 a second up to now, under a window of a minute."""
    home = {"arms": list("abcde"), "decide": "on_request", "feedback": "implicit", "window": "1m"}
    with Deployment(*site(), {"home": home}, partitions=PARTITIONS, client=client) as deployment:
        clicks = _fill(deployment, count)
        agent = deployment.start()

        def drained():
            time.sleep(2)
            return agent.metric("bandit_events_total") >= count

        until(drained, PATIENCE)
        counted = agent.metric("bandit_posterior_successes")
        click.echo(
            f"  a backlog of {count:>9,}: at most {megabytes(agent, 'VmHWM'):.0f} MB; "
            f"{counted:,.0f} of {clicks:,} clicks counted"
        )


def _fill(deployment, count):
    """Every tenth event is a click. Returns how many there are.

    No agent may have run yet. To one that had read up to now, all would have come in one window.
    """
    shown = b'{"type":"impression","experiment":"home","arm":"a","decision_id":"%d"}'
    clicked = b'{"experiment":"home","decision_id":"%d","reward":1}'
    settings = {"bootstrap.servers": deployment.bootstrap, "queue.buffering.max.messages": 0}
    topic, start = f"{deployment.prefix}.rewards", time.time_ns() // 10**6 - count
    with AdminClient({"bootstrap.servers": deployment.bootstrap}) as admin:
        Rig.await_all(admin.create_topics([NewTopic(topic, PARTITIONS)]))
    with closing(Producer(settings | {"enable.idempotence": True, "linger.ms": 20})) as producer:
        for number in range(count):
            event = clicked % (number - 1) if number % 10 == 9 else shown % number
            producer.produce(topic, event, None, number % PARTITIONS, timestamp=start + number)
            if number % 200_000 == 0:
                producer.flush(PATIENCE)
        producer.flush(PATIENCE)
    return count // 10


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(["run", "backlog"]))
@bootstrap_option
@client_option
@click.option("--minutes", default=10.0, show_default=True, help="Of the long run.")
@click.option("--pause", default=5.0, show_default=True, help="Seconds between its rebalances.")
@click.option("--events", default=5_000_000, show_default=True, help="In the largest backlog.")
def main(parts, bootstrap, clients, minutes, pause, events):
    with sites(bootstrap) as site:
        for client in clients:
            click.echo(client)
            if "run" in parts or not parts:
                long_run(site, client, minutes, pause)
            if "backlog" in parts or not parts:
                for count in (events // 5, events):
                    backlog(site, client, count)


if __name__ == "__main__":
    main()
