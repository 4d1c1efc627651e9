"""Whether a contextual experiment's gain is right, and whether its interval holds at every look.

python -m benchmarks.contextual.gain

Two kinds of visitor meet three arms, in 40 batches of 500. The gain is read after every batch, and
set against what the true rates give for the same decisions.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import click
import numpy as np

from benchmarks.studies import Site, mean_cell, runs_option
from thompson_agent.analysis.gain import Gain
from thompson_agent.analysis.summary import Summary
from thompson_agent.analysis.verdict import Verdict
from thompson_agent.core.arrays import Floats
from thompson_agent.core.batch import Kind

_ARMS, _KINDS, _EACH = "abc", "xy", 250
TASTES = np.array([[0.12, 0.04, 0.06], [0.04, 0.12, 0.06]])


class Scene(NamedTuple):
    rates: Floats
    """[kind, arm]"""
    settings: Mapping[str, Any] = {}
    later: Floats | None = None
    """The rates in the second half."""
    delay: float = 0
    """The mean delay of a click, in batches."""


_FLOOR = {"min_probability": 0.02}
SCENES = {
    "two tastes": Scene(TASTES),
    "with a floor": Scene(TASTES, _FLOOR),
    "over a baseline": Scene(TASTES, {"baseline": "a"}),
    "over a baseline, with a floor": Scene(TASTES, {"baseline": "a"} | _FLOOR),
    "equal arms": Scene(np.full((2, 3), 0.06)),
    "one kind clicks far more": Scene(np.array([[0.5, 0.3, 0.3], [0.01, 0.03, 0.01]])),
    "a sale": Scene(TASTES, later=2.5 * TASTES),
    "tastes swap": Scene(TASTES, later=TASTES[::-1]),
    "late clicks, with a floor": Scene(TASTES, {"window": "30m"} | _FLOOR, delay=4),
}


def looks(scene: Scene, seed: int, batches: int = 40) -> list[tuple[float, Gain]]:
    """After each batch: the true gain among the clicks that are due, and the reported gain."""
    site = Site(_ARMS, seed, model="contextual", feedback="implicit", **scene.settings)
    rng, due, gains, found = np.random.default_rng(seed), defaultdict(list), [], []
    kinds = np.arange(len(_KINDS)).repeat(_EACH)
    for batch in range(batches):
        rates = scene.rates if scene.later is None or 2 * batch < batches else scene.later
        for kind in _KINDS:
            site.send(Kind.REQUEST, context={"kind": kind}, count=_EACH)
        made = site.step()
        if gains and (gain := Verdict(Summary(site.view)).gain):
            ages = np.arange(len(gains), 0, -1)
            found.append((float(gains @ (1 - np.exp(-ages / (scene.delay + 1e-9)))), gain))
        means = rates[kinds, [_ARMS.index(each["arm"]) for each in made]]
        others = rates[:, 0] if "baseline" in scene.settings else rates.mean(axis=1)
        gains.append((means - others[kinds]).sum())
        for at in (rng.random(len(made)) < means).nonzero()[0]:
            due[batch + int(rng.exponential(scene.delay))].append(made[at]["decision_id"])
        for decision_id in due.pop(batch, ()):
            site.send(Kind.REWARD, decision_id=decision_id, reward=1.0)
    return found


def has_missed(run: list[tuple[float, Gain]]) -> bool:
    return any(not gain.lower <= truth <= gain.upper for truth, gain in run)


@click.command(help=__doc__)
@runs_option(12)
def main(runs: int) -> None:
    for name, scene in SCENES.items():
        found = [looks(scene, seed) for seed in range(101, 101 + runs)]
        truths, estimates, lower, upper = np.array(
            [(run[-1][0], *run[-1][1][:3]) for run in found]
        ).T
        click.echo(
            f"{name:<30} true {truths.mean():,.0f}, error {mean_cell(estimates - truths)}, "
            f"interval {lower.mean():,.0f} to {upper.mean():,.0f}, "
            f"ever missed in {sum(map(has_missed, found))} of {runs}"
        )


if __name__ == "__main__":
    main()
