"""A user's own case of trends, batches and delays, played through the engine hour by hour."""

import math
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from thompson_agent.config.values import HOUR, parse_duration
from thompson_agent.core.arrays import Floats, Indices
from thompson_agent.core.events import Prior
from thompson_agent.offline.simulation.engine_runs import EnginePlayer, Traffic, play
from thompson_agent.offline.simulation.runs import margin

SURE = 0.95
TRENDS = ("shared", "none")
"""The values of the `trend` setting that are compared."""

_DAY = 24
_SHAPES: dict[str, Callable[[Floats], Floats]] = {
    "exponential": lambda luck: -np.log1p(-luck),
    "lognormal": lambda luck: np.exp(ndtri(luck) - 0.5),
    "uniform": lambda luck: 2 * luck,
    "fixed": np.ones_like,
}
"""Each turns uniform numbers into delays whose mean is 1."""


class DelayDistribution(NamedTuple):
    shape: str
    hours: tuple[float, ...]
    """The mean delay of all arms, or of each."""

    def draw(self, luck: Floats, arms: Indices) -> Floats:
        means: Floats = np.array(self.hours)[arms % len(self.hours)]
        return _SHAPES[self.shape](luck) * means


class TrendResult(NamedTuple):
    trend: str
    regret: float
    margin: float
    """Half the width of the 95% interval of `regret`, which is a mean over the runs."""
    right: float
    """The share of runs that end `SURE` of a best arm."""
    wrong: float
    """The share of runs that are `SURE` of a worse arm at the end of some day."""


def parse_trend(text: str) -> tuple[float, ...]:
    """A factor for each hour, from `daily` or from factors for days. Raises ValueError."""
    if text == "daily":
        return tuple(1 + 0.5 * math.sin(2 * math.pi * hour / _DAY) for hour in range(_DAY))
    hours: list[float] = []
    for part in text.split(","):
        if not (found := re.fullmatch(r"(\d{1,6}\.?\d*|\.\d+)(?:x([1-9]\d{0,3}))?", part.strip())):
            raise ValueError(
                f"{text!r} is neither `daily` nor a factor for each day, such as 1,1,2 or 1x5,1.5x2"
            )
        hours += [float(found[1])] * (_DAY * int(found[2] or 1))
    return tuple(hours)


def parse_delays(text: str) -> DelayDistribution:
    """From `exponential:12h`, or `exponential:12h,2d` with a mean for each arm."""
    shape, _, means = text.partition(":")
    if shape not in _SHAPES or not means:
        raise ValueError(f"write one of {', '.join(_SHAPES)} and a mean, as in exponential:12h")
    return DelayDistribution(
        shape, tuple(parse_duration(mean.strip()) / HOUR for mean in means.split(","))
    )


def even_split_regret(traffic: Traffic) -> float:
    rates = map(traffic.rates_at, range(traffic.steps))
    return traffic.visits * sum(float(each.max() - each.mean()) for each in rates)


def compare(
    traffic: Traffic, runs: int, seed: int, prior: Prior, on_step: Callable[[], object]
) -> list[TrendResult]:
    """Plays the runs under each of `TRENDS`, which all meet the same visitors."""
    seeds, results = np.random.default_rng(seed).integers(2**31, size=runs).tolist(), []
    for trend in TRENDS:
        outcomes = [_play_run(traffic, each, on_step, trend=trend, prior=prior) for each in seeds]
        regrets, right, wrong = np.array(outcomes).T
        figures = regrets.mean(), margin(regrets), right.mean(), wrong.mean()
        results.append(TrendResult(trend, *map(float, figures)))
    return results


def _play_run(
    traffic: Traffic, seed: int, on_step: Callable[[], object], **settings: object
) -> tuple[float, bool, bool]:
    player = EnginePlayer(traffic, seed, **settings)
    right = wrong = False

    def look(step: int) -> None:
        nonlocal right, wrong
        on_step()
        if (step + 1) % _DAY == 0 or step + 1 == traffic.steps:
            means = np.array(traffic.means[: traffic.arms_at(step)])
            chances, is_best = player.probability_best(), means == means.max()
            right = bool(chances[is_best].sum() >= SURE)
            wrong = wrong or bool((chances[~is_best] >= SURE).any())

    return float(play(traffic, player, seed, look).sum()), right, wrong
