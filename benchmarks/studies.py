"""What the studies share: the real engine on a simulated clock, visitors, and tables.

Runs with the same seed meet the same visitors: an arm's n-th pull has the same luck under every
setting. So settings are compared run by run, which takes far fewer runs.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import click
import numpy as np
import orjson
from numpy.typing import ArrayLike
from scipy.stats import t as student

from thompson_agent.codec.outputs import encode_decisions
from thompson_agent.config.root import Config
from thompson_agent.core.arrays import Floats
from thompson_agent.core.batch import EventBatch, Kind
from thompson_agent.engine.decide.cache import RefreshBudget
from thompson_agent.engine.engine import Engine
from thompson_agent.engine.view import ExperimentView

START = 1_767_225_600_000
MINUTE = 60_000
HOME = "home"
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00")

_QUIET = {"decide": "on_request", "allocation_interval": "100w"}

Decision = dict[str, Any]

images_option = click.option(
    "--images",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    default=Path(__file__).parents[1] / "docs" / "images",
    help="The folder for the plot.",
)


def runs_option(default: int) -> Any:
    return click.option("--runs", type=click.IntRange(2), default=default, show_default=True)


class Site:
    """An engine that is asked for decisions once a step. Its experiments share their settings."""

    def __init__(
        self,
        arms: Iterable[str],
        seed: int,
        *,
        experiments: Iterable[str] = (HOME,),
        start: int = START,
        step: int = MINUTE,
        budget: RefreshBudget | None = None,
        **settings: object,
    ) -> None:
        shared = {"arms": list(arms), "seed": seed, **_QUIET, **settings}
        self.config = Config.model_validate({"experiments": dict.fromkeys(experiments, shared)})
        self.engine = Engine(self.config, None, b"study", budget=budget)
        self.now, self._step = start, step
        self.engine.advance(start)
        self.inbox: list[dict[str, object]] = []
        """What the engine reads at the next step."""

    @property
    def view(self) -> ExperimentView:
        return self.engine.views()[HOME]

    def send(
        self, kind: Kind, *, at: int | None = None, experiment: str = HOME, **fields: object
    ) -> None:
        arrival = self.now if at is None else at
        self.inbox.append({"kind": kind, "experiment": experiment, "arrival": arrival, **fields})

    def step(self) -> list[Decision]:
        self.now += self._step
        events, self.inbox = self.inbox, []
        self.engine.apply(EventBatch.from_rows(events), self.now)
        self.engine.advance(self.now)
        while self.engine.busy:
            self.engine.decide(self.now)
        made = map(encode_decisions, self.engine.take_outputs().decisions)
        decisions: list[Decision] = orjson.loads(b"[%b]" % b",".join(map(b",".join, made)))
        return decisions

    def ask(self, count: int, **fields: Any) -> list[Decision]:
        self.send(Kind.REQUEST, count=count, **fields)
        return self.step()


class Visitors:
    """Each arm's true mean, and the luck of its pulls."""

    def __init__(self, means: Mapping[str, float], *seed: int) -> None:
        self.means = dict(means)
        self._seed = seed
        self._luck: dict[str, np.random.Generator] = {}

    def meet(self, arm: str, pulls: int) -> Floats:
        """For each pull, a number that is uniform on [0, 1) if it succeeds, and else is larger."""
        if arm not in self._luck:
            self._luck[arm] = np.random.default_rng([*self._seed, *arm.encode()])
        return self._luck[arm].random(pulls) / self.means[arm]

    def regret(self, pulls: Mapping[str, Sequence[Decision]]) -> float:
        best = max(self.means.values())
        return sum((best - self.means[arm]) * len(each) for arm, each in pulls.items())

    def report(self, site: Site, decisions: Iterable[Decision], **where: Any) -> float:
        """Sends every outcome at once, as totals. Returns the regret of the decisions."""
        pulls = grouped(decisions, "arm")
        for arm, each in pulls.items():
            successes = np.count_nonzero(self.meet(arm, len(each)) < 1)
            site.send(Kind.TOTALS, arm=arm, trials=len(each), successes=successes, **where)
        return self.regret(pulls)


def named(means: Iterable[float]) -> dict[str, float]:
    return {f"arm-{number}": float(mean) for number, mean in enumerate(means)}


def grouped(decisions: Iterable[Decision], field: str) -> dict[str, list[Decision]]:
    groups = defaultdict(list)
    for decision in decisions:
        groups[decision[field]].append(decision)
    return groups


def margin(samples: ArrayLike) -> float:
    """Half the width of the mean's 95% interval."""
    samples = np.asarray(samples)
    return float(student.ppf(0.975, len(samples) - 1) * samples.std(ddof=1) / len(samples) ** 0.5)


def mean_cell(samples: ArrayLike, digits: int = 0) -> str:
    return f"{np.mean(samples):,.{digits}f} ± {margin(samples):,.{digits}f}"


def ratio_cell(above: Floats, below: Floats) -> str:
    """The ratio of two means over the same seeds, with its margin by the delta method."""
    ratio = above.mean() / below.mean()
    return f"{ratio:.2f} ± {margin(above - ratio * below) / below.mean():.2f}"
