"""Regret against log T. Needs the `plot` extra."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from thompson_agent.bandit.regret import lai_robbins
from thompson_agent.core.errors import AgentError, InputError
from thompson_agent.offline.simulation.players import TITLES
from thompson_agent.offline.simulation.runs import RegretCurves
from thompson_agent.offline.simulation.scenario import Scenario

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FORMATS = (".png", ".svg", ".pdf")
# From Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = {"thompson": "#0072B2", "bayes-ucb": "#009E73", "ucb1": "#D55E00", "even": "#CC79A7"}


def new_figure(width: float = 7.5, height: float = 4.5) -> "Figure":
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise AgentError("plots need matplotlib: install thompson-agent[plot]") from None
    return Figure(figsize=(width, height), dpi=100, layout="constrained")


def draw_regret(axes: "Axes", scenario: Scenario, outcomes: Mapping[str, RegretCurves]) -> None:
    """Each policy's mean regret with its 95% band, and the Lai–Robbins line where it applies."""
    for policy, outcome in outcomes.items():
        mean, margin, colour = outcome.mean, outcome.margin, _COLOURS[policy]
        axes.plot(outcome.steps, mean, color=colour, label=TITLES[policy])
        axes.fill_between(
            outcome.steps, mean - margin, mean + margin, color=colour, alpha=0.2, lw=0
        )
    # An even split's regret is linear in T, and would flatten every other curve.
    top = max(each.mean[-1] + each.margin[-1] for name, each in outcomes.items() if name != "even")
    if (means := scenario.fixed_means) is not None:
        ends = np.array([1.0, scenario.steps])
        bound = lai_robbins(means, ends)
        axes.plot(ends, bound, "--", color="0.3", lw=1, label="Lai–Robbins (asymptotic)")
        top = max(top, min(bound[-1], 2 * top))
    axes.set(xscale="log", xlabel="Decisions, T", ylabel="Regret", ylim=(0, 1.08 * top or 1))
    axes.set_xlim(1, max(scenario.steps, 2))
    finish(axes)


def finish(axes: "Axes") -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    axes.legend(loc="upper left", frameon=False)


def save(figure: "Figure", path: Path) -> None:
    try:
        figure.savefig(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None
