"""python -m tests.simulation [--first N] [--seeds K]"""

import os
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import click

from tests.simulation.random_run import run_seed


@click.command()
@click.option("--first", default=1, show_default=True, help="The first seed.")
@click.option("--seeds", type=click.IntRange(1), default=200, show_default=True)
@click.option("--jobs", type=click.IntRange(1), default=os.cpu_count(), help="Processes to use.")
@click.option("--story", is_flag=True, help="Print every fault and log line.")
def main(first, seeds, jobs, story):
    """Runs agents under random faults on a Kafka in memory. Exits with 1 on a finding."""
    started, kinds, totals, failed = time.monotonic(), Counter(), Counter(), []
    with ProcessPoolExecutor(jobs) as pool:
        numbers = range(first, first + seeds)
        for outcome in (map if jobs == 1 else pool.map)(run_seed, numbers):
            (findings, *_), faults = outcome.verdict, outcome.struck.total()
            if story:
                click.echo(outcome.story)
            click.echo(f"seed {outcome.seed}: {faults} faults, digest {outcome.digest[:16]}")
            for finding in findings[:10]:
                click.echo(f"  {finding}")
            failed += [outcome.seed] * bool(findings)
            totals.update(outcome.verdict._asdict() | {"findings": len(findings)})
            for (kind, _), count in outcome.struck.items():
                kinds[kind] += count
    click.echo(", ".join(f"{count:,} {kind}" for kind, count in kinds.most_common()))
    click.echo(
        f"{kinds.total():,} faults in {time.monotonic() - started:.0f} s, among "
        f"{totals['events']:,} events, {totals['decisions']:,} decisions and "
        f"{totals['dead_letters']:,} dead letters."
    )
    for seed in failed:
        click.echo(
            f"Finding in seed {seed}: make simulation ARGS='--first {seed} --seeds 1 --story'"
        )
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
