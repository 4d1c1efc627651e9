"""Plays a policy against a scenario, many runs at once, and records its regret."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from thompson_agent.bandit.best import probability_best
from thompson_agent.core.arrays import Floats, Indices
from thompson_agent.offline.simulation.players import RIVALS, Player, Thompson
from thompson_agent.offline.simulation.scenario import REWARDS, Scenario, World

_DECISIONS_AT_ONCE = 500_000
_REPORT_EVERY = 1000


def margin(values: Floats) -> Floats:
    """Half the width of the 95% confidence interval of the mean over the last axis."""
    runs = values.shape[-1]
    half_width: Floats = stdtrit(runs - 1, 0.975) * values.std(axis=-1, ddof=1) / runs**0.5
    return half_width


class RegretCurves(NamedTuple):
    steps: Indices
    """Rising, and about evenly spread in log T."""
    regret: Floats
    """[step, run]: the sum of (best mean − the played arm's mean) so far."""
    mean: Floats
    """At each step, over the runs."""
    margin: Floats
    on_best: dict[int, Floats]
    """At each milestone, each run's probability of choosing a best arm. For Thompson only."""

    def at(self, step: int) -> tuple[float, float]:
        """The mean regret at a milestone, and its margin."""
        row = self.steps.tolist().index(step)
        return float(self.mean[row]), float(self.margin[row])


def milestones(steps: int) -> list[int]:
    """The powers of ten from 100 up, and the last step."""
    return [*(10**power for power in range(2, 19) if 10**power < steps), steps]


def simulate(
    scenario: Scenario,
    policy: str = "thompson",
    *,
    runs: int,
    seed: int,
    prior: tuple[float, float] = (1.0, 1.0),
    half_life: float | None = None,
    on_progress: Callable[[int], object] = lambda step: None,
) -> RegretCurves:
    """With the same seed, every policy meets the same arms and the same changes to them."""
    of_world, of_player, of_rewards = np.random.default_rng(seed).spawn(3)
    world, shape = World(scenario, runs, of_world), (runs, scenario.arms)
    player: Player = (
        Thompson(shape, of_player, prior, half_life)
        if policy == "thompson"
        else RIVALS[policy](shape, of_player)
    )
    watched = milestones(scenario.steps)
    spread = np.geomspace(1, scenario.steps, 120).round().astype(np.intp)
    steps = np.union1d(spread, watched)
    rows, on_best = [], {}
    for step, so_far in _play(scenario, world, player, of_rewards, steps.tolist(), on_progress):
        rows.append(so_far)
        if isinstance(player, Thompson) and step in watched:
            probabilities = np.array(list(map(probability_best, player.alpha, player.beta)))
            on_best[step] = (probabilities * (world.gaps == 0)).sum(axis=1)
    regret = np.array(rows)
    return RegretCurves(steps, regret, regret.mean(axis=1), margin(regret), on_best)


def _play(
    scenario: Scenario,
    world: World,
    player: Player,
    rng: np.random.Generator,
    marks: list[int],
    on_progress: Callable[[int], object],
) -> Iterator[tuple[int, Floats]]:
    """Yields the regret at each mark. Steps between which nothing changes are played together."""
    runs, batch, delay = len(world.means), scenario.batch, scenario.delay
    draw_rewards, first_entries = REWARDS[scenario.rewards], np.arange(runs) * scenario.arms
    longest = max(_DECISIONS_AT_ONCE // runs, 1)
    on_the_way: deque[tuple[int, Indices, Floats]] = deque()
    regret = np.zeros(runs)
    step = reported = 0
    for mark in marks:
        while step < mark:
            if step == world.next_change:
                for run, arm in world.change(step):
                    player.forget(run, arm)
            # A stretch ends at a hand-over, and also where its rewards would straddle a later one.
            stretch = min(batch - step % batch, batch - (step + delay) % batch, longest)
            end = min(step + stretch, world.next_change, mark)
            entries = player.choose(step, end - step) + first_entries
            regret += world.gaps.take(entries).sum(axis=0)
            entries, step = entries.ravel(), end
            on_the_way.append((end, entries, draw_rewards(world.means.take(entries), rng)))

            while step % batch == 0 and on_the_way and on_the_way[0][0] + delay <= step:
                played, entries, rewards = on_the_way.popleft()
                if scenario.replace:
                    still_there = world.born.take(entries) < played
                    entries, rewards = entries[still_there], rewards[still_there]
                player.learn(entries, rewards)
            if step - reported >= _REPORT_EVERY:
                on_progress(reported := step)
        yield step, regret.copy()
    on_progress(step)
