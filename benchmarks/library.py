"""`ThompsonSampler` beside River and MABWiser: choices and updates a second, in CPU time.

Needs the peers of benchmarks/requirements.txt. Each library plays the same loop from the same
state: choose, look up a reward, update. The rounds alternate, and the medians are reported.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any

import click
import numpy as np

from thompson_agent import ThompsonSampler
from thompson_agent.core.arrays import Floats

BATCH = 1000
SINGLE_TARGETS = {10: 3, 100: 6, 1000: 12}
BATCH_TARGETS = {10: 5, 100: 15, 1000: 20}
"""The least ratio to the peer, by the number of arms."""

Calls = tuple[Callable[[], Any], Callable[[Any, Any], object]]
"""A fresh learner's way to choose, and its way to update."""


def ours_single(arms: list[int]) -> Calls:
    sampler = ThompsonSampler(arms, seed=0)
    return sampler.choose, sampler.update


def ours_batched(arms: list[int]) -> Calls:
    sampler = ThompsonSampler(arms, seed=0)
    return partial(sampler.choose_many, BATCH), sampler.update_many


def river(arms: list[int]) -> Calls:
    from river import bandit, proba

    policy = bandit.ThompsonSampling(reward_obj=proba.Beta(), seed=0)
    return partial(policy.pull, arms), policy.update


def mabwiser(arms: list[int]) -> Calls:
    from mabwiser.mab import MAB, LearningPolicy

    policy = MAB(arms, LearningPolicy.ThompsonSampling(), seed=0)
    policy.fit(arms[:1], [0])
    # It makes one choice for each row of contexts, which this policy does not read.
    return partial(policy.predict, np.zeros((BATCH, 1))), policy.partial_fit


def one_at_a_time(calls: Calls, means: Floats, luck: Floats) -> float:
    (choose, update), rates, draws = calls, means.tolist(), luck.tolist()
    began = time.process_time()
    for draw in draws:
        arm = choose()
        update(arm, int(draw < rates[arm]))
    return len(luck) / (time.process_time() - began)


def in_batches(calls: Calls, means: Floats, luck: Floats) -> float:
    choose, update = calls
    # Arms with equal counts are integrated once, so an empty start would flatter the sampler.
    rng = np.random.default_rng(0)
    past = np.arange(len(means)).repeat(rng.integers(20, 600, len(means)))
    update(past, (rng.random(len(past)) < means[past]).astype(int))
    began = time.process_time()
    for draws in luck.reshape(-1, BATCH):
        arms = choose()
        update(arms, (draws < means[arms]).astype(int))
    return len(luck) / (time.process_time() - began)


@click.command(help=__doc__)
@click.option("--rounds", type=click.IntRange(1), default=3, show_default=True)
def main(rounds: int) -> None:
    try:
        river([0]), mabwiser([0])
    except ImportError as error:
        raise click.ClickException(f"{error}; install benchmarks/requirements.txt") from None
    cases = [
        ("One at a time", "River", one_at_a_time, ours_single, river, SINGLE_TARGETS, 5000),
        ("Batches of 1,000", "MABWiser", in_batches, ours_batched, mabwiser, BATCH_TARGETS, 10_000),
    ]
    rng, missed = np.random.default_rng(0), False
    print("| Work | Arms | Ours | Peer | Ratio | Target |\n" + "| --- " * 6 + "|")
    for work, name, play, ours, peer, targets, steps in cases:
        for arms, target in targets.items():
            means, luck = rng.uniform(0.01, 0.1, arms), rng.random(steps)
            speeds = [
                [play(learner(list(range(arms))), means, luck) for learner in (ours, peer)]
                for _ in range(rounds)
            ]
            mine, theirs = map(median, zip(*speeds, strict=True))
            ratio = median(a / b for a, b in speeds)
            missed |= ratio < target
            print(
                f"| {work} | {arms:,} | {mine:,.0f} | {name}: {theirs:,.0f} | {ratio:.1f} "
                f"| {target}{'' if ratio >= target else ' (missed)'} |",
                flush=True,
            )
    sys.exit(missed)


if __name__ == "__main__":
    main()
