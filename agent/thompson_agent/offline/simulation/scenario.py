"""Arms with known means, for many independent runs at once."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from thompson_agent.bandit.draws import flip_coins
from thompson_agent.core.arrays import Floats


def _beta(means: Floats, rng: np.random.Generator) -> Floats:
    inside = means.clip(1e-12, 1 - 1e-12)
    return rng.beta(4 * inside, 4 * (1 - inside))


def _uniform(means: Floats, rng: np.random.Generator) -> Floats:
    return means + np.minimum(means, 1 - means) * rng.uniform(-1, 1, means.shape)


REWARDS: dict[str, Callable[[Floats, np.random.Generator], Floats]] = {
    "bernoulli": flip_coins,
    "beta": _beta,
    "uniform": _uniform,
    "constant": lambda means, rng: means,
}
"""Ways to draw rewards on [0, 1] with given means."""


@dataclass(frozen=True)
class Scenario:
    """What a policy is up against. Time is counted in steps, and a step is one decision."""

    means: tuple[float, ...] | int
    """Each arm's mean reward, or a number of arms whose means each run draws afresh."""
    steps: int
    rewards: str = "bernoulli"
    batch: int = 1
    """Rewards that have arrived are handed over after every this many steps."""
    delay: int = 0
    """Further steps that pass before a reward arrives."""
    replace: float = 0.0
    """The probability, at each step, that a random arm gives way to a new one."""
    new_means: tuple[float, float] = (1.0, 1.0)
    """The Beta distribution of the means that are drawn."""
    shifts: tuple[tuple[int, tuple[float, ...]], ...] = ()
    """Steps after which the arms have other means. The policy is not told."""

    @property
    def arms(self) -> int:
        return self.means if isinstance(self.means, int) else len(self.means)

    @property
    def fixed_means(self) -> Floats | None:
        """The means, if they are the same in every run and at every step."""
        if isinstance(self.means, int) or self.replace or self.shifts:
            return None
        return np.array(self.means)


class World:
    """The true means as [run, arm], and their changes. They depend on `rng` alone."""

    def __init__(self, scenario: Scenario, runs: int, rng: np.random.Generator) -> None:
        self._scenario, self._rng = scenario, rng
        self.means: Floats = (
            rng.beta(*scenario.new_means, (runs, scenario.arms))
            if isinstance(scenario.means, int)
            else np.tile(np.array(scenario.means, dtype=np.float64), (runs, 1))
        )
        self.born = np.zeros(self.means.shape, dtype=np.int64)
        """The step after which each arm took its place."""
        self._shifts = dict(scenario.shifts)
        self._due = self._waits(runs) if scenario.replace else np.full(runs, scenario.steps)
        self._look_ahead()

    def change(self, step: int) -> list[tuple[int, int]]:
        """Makes the changes due at `next_change`, and returns each (run, arm) that is new."""
        if step in self._shifts:
            self.means[:] = self._shifts.pop(step)
        runs = np.flatnonzero(self._due == step)
        arms = self._rng.integers(self._scenario.arms, size=len(runs))
        if len(runs):
            self.means[runs, arms] = self._rng.beta(*self._scenario.new_means, len(runs))
            self.born[runs, arms] = step
            self._due[runs] += self._waits(len(runs))
        self._look_ahead()
        return list(zip(runs.tolist(), arms.tolist(), strict=True))

    def _waits(self, count: int) -> np.typing.NDArray[np.int64]:
        return np.minimum(self._rng.geometric(self._scenario.replace, count), self._scenario.steps)

    def _look_ahead(self) -> None:
        self.next_change = min([int(self._due.min()), *self._shifts])
        self.gaps: Floats = self.means.max(axis=1, keepdims=True) - self.means
