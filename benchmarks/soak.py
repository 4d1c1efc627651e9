"""Random faults under load, on three brokers behind a proxy, with the verifier as the judge.

python -m benchmarks.soak [--faults 300] [--seed 1]
"""

import itertools
import shutil
import tempfile
import time
from collections import Counter
from pathlib import Path

import click

from tests.faults import faults
from tests.faults.proxy import REQUESTS
from tests.faults.rig import Rig, behind_a_proxy
from tests.faults.saboteur import DECIDED, STEPS

BETWEEN_VERDICTS = 20
CUTS = [
    *itertools.product(REQUESTS, ("never", "at once", "late"), [0]),
    ("EndTxn", "never", 6),
    ("EndTxn", "at once", 6),
]
ANYONE = object()
"""Stands for an agent that is picked when its fault is due."""

DECK = [
    *[(faults.kill_at, step, ANYONE) for step in STEPS],
    *[(faults.freeze_at, step, ANYONE) for step in (DECIDED, *STEPS)],
    *[(faults.cut, ANYONE, *cut) for cut in CUTS],
    *[(faults.kill, ANYONE)] * 8,
    *[(faults.resize,)] * 8,
    *[(faults.kill_while_restoring, ANYONE), (faults.damage_a_snapshot, ANYONE)] * 2,
    *[(faults.lose_a_leader,), (faults.restart_a_broker,), (faults.delete_the_group,)] * 2,
    *[(faults.add_partitions, name) for name in ("rewards", "requests", "decisions")],
    *[(faults.throttle,), (faults.rotate_the_password,), (faults.lose_the_registry,)] * 2,
    (faults.compact,),
    (faults.kill_every_broker,),
]


def dealt(random):
    """Shuffled decks, one after another, so that every fault has its turn."""
    while True:
        yield from random.sample(DECK, len(DECK))


def soak(rig, count):
    deck, done, started = dealt(rig.random), Counter(), time.monotonic()
    while done.total() < count:
        with rig.load:
            faults.scale_to(rig, len(rig.agents) or 2)
            for _ in range(min(BETWEEN_VERDICTS, count - done.total())):
                fault, *details = next(deck)
                agent = rig.random.choice(rig.agents)
                done[fault.__name__] += 1
                told = ", ".join(str(agent.client if each is ANYONE else each) for each in details)
                elapsed = time.monotonic() - started
                click.echo(f"{done.total():4} {elapsed:6.0f} s  {fault.__name__}({told})")
                fault(rig, *(agent if each is ANYONE else each for each in details))
        verdict = rig.verify()
        click.echo(
            f"No finding in {verdict.events:,} events, {verdict.decisions:,} decisions "
            f"and {verdict.dead_letters:,} dead letters."
        )
        faults.expire(rig, "requests")
        if done.total() < count and rig.random.random() < 1 / 3:
            done[faults.make_the_rewards_anew.__name__] += 1
            click.echo(f"{done.total():4} {faults.make_the_rewards_anew.__name__}()")
            faults.make_the_rewards_anew(rig)
    for name, times in done.most_common():
        click.echo(f"{times:4} {name}")


@click.command()
@click.option("--faults", "count", type=click.IntRange(1), default=300, show_default=True)
@click.option("--seed", default=1, show_default=True, help="Picks the faults and the traffic.")
def main(count, seed):
    directory = Path(tempfile.mkdtemp(prefix="thompson-agent-soak-"))
    click.echo(f"Logs go to {directory}, which is kept if the soak fails.")
    with (
        behind_a_proxy(3) as (cluster, proxy),
        Rig(directory, cluster.bootstrap, "soak", seed=seed, window=6, session_timeout="4s") as rig,
    ):
        rig.cluster, rig.proxy = cluster, proxy
        try:
            soak(rig, count)
        except Exception:
            for node in cluster.nodes:
                shutil.copy(cluster.log(node), directory / f"broker-{node}.txt")
            raise
    shutil.rmtree(directory)


if __name__ == "__main__":
    main()
