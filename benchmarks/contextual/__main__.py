"""The contextual model beside Vowpal Wabbit and MABWiser.

python -m benchmarks.contextual --peers PYTHON [--data FOLDER] [ROW]...

PYTHON has the packages of benchmarks/requirements.txt. FOLDER has mushroom.csv, shuttle.csv,
pendigits.csv and letter.csv, each with a heading and its label last.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import click
import numpy as np

from benchmarks.contextual import costs
from benchmarks.contextual.agent import play
from benchmarks.contextual.rivals import VW_SETTINGS, VW_TUNED, Peers
from benchmarks.contextual.worlds import BATCH, DATA_SETS, Floats, world
from benchmarks.studies import mean_cell, ratio_cell

_FIRST_SEED = 101
"""The model's constants were chosen on seeds below 100."""
_SIMULATED = {
    "recommender": ("recommender", 50_000),
    "long": ("recommender", 250_000),
    "churn": ("churn", 30_000),
    "niches": ("niches", 50_000),
}
_ROWS = (*DATA_SETS, *_SIMULATED, "useless", "delayed", "choice", "memory")
_FEWER_RUNS = (*DATA_SETS, "long", "churn")
"""These rows are slow, or vary little. They get 3 runs, and the others 5."""


class Study:
    """Each method returns the figures of one row. A margin is half of a 95% interval."""

    def __init__(self, peers: Peers, data: Path | None, runs: int) -> None:
        self._peers, self._data = peers, data
        self._seeds = range(_FIRST_SEED, _FIRST_SEED + runs)

    def row(self, name: str) -> str:
        if name in DATA_SETS:
            return self._data_set(name) if self._data else "needs --data"
        if name in _SIMULATED:
            return self._simulated(*_SIMULATED[name], with_lin_ts=name in ("recommender", "niches"))
        figures: Callable[[], str] = getattr(self, f"_{name}")
        return figures()

    def _ours(self, name: str, decisions: int, **settings: object) -> Floats:
        worlds = ((world(name, seed, decisions, self._data), seed) for seed in self._seeds)
        return np.array([play(name, *each, **settings) for each in worlds])

    def _theirs(self, name: str, decisions: int, peer: str, options: str) -> Floats:
        data = self._data if name in DATA_SETS else None
        run = partial(self._peers.run, world=name, decisions=decisions, peer=peer, data=data)
        return np.array([sum(run(seed=seed, options=options)) for seed in self._seeds])

    def _data_set(self, name: str) -> str:
        size = len(world(name, 0, 10_000, self._data).contexts) // BATCH * BATCH
        ours, lin_ts = self._ours(name, 10_000), self._theirs(name, 10_000, "lints", "0.25")
        vw = max((self._theirs(name, 10_000, "vw", options) for options in VW_SETTINGS), key=sum)
        cells = (mean_cell(100 * each / size, 1) for each in (ours, vw, lin_ts))
        return "% right: {}, Vowpal Wabbit {}, LinTS {}".format(*cells)

    def _simulated(self, name: str, decisions: int, with_lin_ts: bool) -> str:
        rivals = {"Vowpal Wabbit": self._theirs(name, decisions, "vw", VW_TUNED)}
        if with_lin_ts:
            rivals["LinTS"] = self._theirs(name, decisions, "lints", "0.1")
        return _regrets(self._ours(name, decisions), rivals)

    def _useless(self) -> str:
        plain = self._ours("useless", 50_000, model="bernoulli", features={})
        return _regrets(self._ours("useless", 50_000), {"the plain model": plain})

    def _delayed(self) -> str:
        run = partial(
            self._ours, "recommender", 50_000, delay=20, feedback="implicit", window="100m"
        )
        return _regrets(run(), {"waiting": run(wait_for_window=True)})

    def _choice(self) -> str:
        """The two are timed in turns, so that both meet the same load."""
        cells = []
        for arms in (10, 100):
            predict = partial(self._peers.run, world="ten", decisions=2000, arms=arms)
            with costs.choosing_client(arms) as client:
                turns = [(costs.choice_microseconds(client), predict(seed=n)) for n in self._seeds]
            ours, theirs = np.array(turns).T
            cells.append(
                f"{arms} arms: {ours.mean():.0f} µs, Vowpal Wabbit {theirs.mean():.0f} "
                f"({ratio_cell(theirs, ours)} times)"
            )
        return "; ".join(cells)

    def _memory(self) -> str:
        ours, plain = map(costs.with_a_million_open, ("contextual", "bernoulli"))
        return (
            f"bytes a decision: {ours[0]:.0f}, the plain model {plain[0]:.0f}; "
            f"ms a refresh: {ours[1]:.0f}, the plain model {plain[1]:.0f}"
        )


def _regrets(ours: Floats, rivals: dict[str, Floats]) -> str:
    cells = (
        f"{name} {each.mean():,.0f} ({ratio_cell(ours, each)})" for name, each in rivals.items()
    )
    return f"clicks lost: {ours.mean():,.0f}, {', '.join(cells)}"


@click.command(help=__doc__)
@click.option("--peers", type=click.Path(exists=True, path_type=Path), required=True)
@click.option("--data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--runs", type=click.IntRange(2), help="For every row. Unset, each has 3 or 5.")
@click.option("--keep", type=click.Path(path_type=Path), help="A file that saves the peers' runs.")
@click.argument("rows", nargs=-1, type=click.Choice(_ROWS), metavar="[ROW]...")
def main(
    peers: Path, data: Path | None, runs: int | None, keep: Path | None, rows: list[str]
) -> None:
    rivals = Peers(peers.absolute(), keep)
    for name in rows or _ROWS:
        study = Study(rivals, data and data.absolute(), runs or (3 if name in _FEWER_RUNS else 5))
        click.echo(f"{name:<12} {study.row(name)}")


if __name__ == "__main__":
    main()
