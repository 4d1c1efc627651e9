"""`simulate`: regret on known arms."""

import textwrap
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np
import orjson
from click.core import ParameterSource

from thompson_agent.cli import simulate_output, simulate_traffic
from thompson_agent.cli.layout_options import encoding_option
from thompson_agent.cli.options import FILE, NumberType
from thompson_agent.core import limits
from thompson_agent.offline.rates import read_rates
from thompson_agent.offline.simulation import past_tests, regret_plot, unsteady
from thompson_agent.offline.simulation.engine_runs import Traffic
from thompson_agent.offline.simulation.players import RIVALS, TITLES
from thompson_agent.offline.simulation.runs import simulate
from thompson_agent.offline.simulation.scenario import REWARDS, Scenario
from thompson_agent.offline.terminal import notify, progress_bar, progress_bars

_EXAMPLE = (0.1, 0.05, 0.02)
_MOST_HELD = 20_000_000
"""Posteriors, and rewards on their way, over all runs."""
_WITH_RATES = ("rates", "encoding", "batch", "prior", "seed", "as_json")
_WITH_TRAFFIC = (*simulate_traffic.NAMES, "means", "runs", "prior", "seed", "as_json")

_COUNT = NumberType(1, whole=True)
_BETA = (NumberType(*limits.PRIOR_COUNTS), NumberType(*limits.PRIOR_COUNTS))


def means(text: str) -> tuple[float, ...]:
    """The type of `--means` and `--shift`. Their help shows this function's name."""
    found = tuple(NumberType(0, 1).convert(each, None, None) for each in text.split(","))
    if len(found) < 2:
        raise ValueError("give two or more means with commas between, such as 0.05,0.04")
    return found


@click.command("simulate", context_settings={"show_default": True})
@click.option("--means", type=means, help="Each arm's mean reward.  [default: 0.1,0.05,0.02]")
@click.option(
    "--random-arms",
    type=NumberType(2, limits.ARMS, whole=True),
    help="Instead of --means: this many arms, whose means each run draws from --new-means.",
)
@click.option(
    "--rates",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Instead of --means: play past tests, from test_id, arm, impressions and clicks.",
)
@encoding_option
@click.option("--steps", type=_COUNT, default=10_000, help="Decisions in each run.")
@click.option(
    "--runs",
    type=NumberType(2, 100_000, whole=True),
    help="Independent runs.  [default: 100; 10 through the engine]",
)
@click.option(
    "--rewards", type=click.Choice(list(REWARDS)), default="bernoulli", help="How rewards vary."
)
@click.option(
    "--batch",
    type=_COUNT,
    help=f"Learn after every this many decisions.  [default: 1; {past_tests.BATCH} with --rates]",
)
@click.option(
    "--delay", type=NumberType(0, whole=True), default=0, help="Decisions until a reward arrives."
)
@click.option(
    "--replace",
    type=NumberType(0, 1),
    default=0,
    help="The probability, at each decision, that a random arm gives way to a new one.",
)
@click.option(
    "--new-means",
    type=_BETA,
    metavar="A B",
    help="Means are drawn from Beta(A, B).  [default: like --means, or else 1 1]",
)
@click.option(
    "--shift",
    "shifts",
    type=(_COUNT, means),
    multiple=True,
    metavar="STEP MEANS",
    help="After this step the arms have these means, unannounced. May be repeated.",
)
@click.option("--prior", type=_BETA, default=(1, 1), metavar="A B", help="Thompson's Beta prior.")
@click.option("--half-life", type=NumberType(1), help="Decisions in which Thompson forgets half.")
@click.option("--compare/--no-compare", default=True, help="Also play the rival policies.")
@click.option(
    "--seed", type=NumberType(0, whole=True), default=0, help="Another seed gives other runs."
)
@click.option("--plot", type=FILE, help="Draw regret against log T in a PNG, SVG or PDF file.")
@click.option("--json", "as_json", is_flag=True, help="Print the whole curves as JSON.")
@simulate_traffic.traffic_options
def command(
    rates: Path | None,
    encoding: str | None,
    batch: int | None,
    runs: int | None,
    prior: tuple[float, float],
    half_life: float | None,
    compare: bool,
    seed: int,
    plot: Path | None,
    as_json: bool,
    **world: Any,
) -> None:
    """Measure regret on known arms, to size an experiment.

    \b
    thompson-agent simulate --means 0.05,0.04,0.02 --steps 1e5 --batch 100
    thompson-agent simulate --rates past-tests.csv
    thompson-agent simulate --means 0.03,0.036 --trend 1x5,1.5x2 --batch-interval 1d

    Any option from --trend on plays the case through the agent's engine, hour by hour.
    """
    if rates:
        _allow_only(_WITH_RATES, "--rates")
        tests = read_rates(rates, notify, encoding)
        _play_past_tests([*tests.values()], batch or past_tests.BATCH, prior, seed, as_json)
        return
    timing = {name: world.pop(name) for name in simulate_traffic.NAMES}
    if cause := next((flag for name, flag in _given().items() if name in timing), None):
        _allow_only(_WITH_TRAFFIC, cause)
        traffic = simulate_traffic.traffic_of(world["means"] or _EXAMPLE, **timing)
        _play_traffic(traffic, runs or 10, prior, seed, as_json)
        return
    if encoding:
        raise click.UsageError("--encoding is for --rates")
    runs = runs or 100
    scenario = _scenario(batch=batch or 1, **world)
    held = max(scenario.arms, min(scenario.batch + scenario.delay, scenario.steps))
    if runs * held > _MOST_HELD:
        raise click.UsageError(
            f"{runs:,} runs would each hold {held:,} arms or waiting rewards, and the limit is "
            f"{_MOST_HELD:,} in all; lower --runs, --batch or --delay"
        )
    if plot and plot.suffix.lower() not in regret_plot.FORMATS:
        raise click.UsageError(f"--plot must end in one of {', '.join(regret_plot.FORMATS)}")
    if plot and not plot.parent.is_dir():
        raise click.UsageError(f"--plot: there is no folder {plot.parent}")
    # Made first, so that a missing matplotlib does not cost a long run.
    figure = regret_plot.new_figure() if plot else None

    outcomes = {}
    with progress_bars() as progress:
        for policy in ["thompson", *(RIVALS if compare else ())]:
            task = progress.add_task(TITLES[policy], total=scenario.steps)
            outcomes[policy] = simulate(
                scenario,
                policy,
                runs=runs,
                seed=seed,
                prior=prior,
                half_life=half_life,
                on_progress=lambda step: progress.update(task, completed=step),  # noqa: B023
            )

    heading = simulate_output.heading(scenario, runs)
    if as_json:
        click.echo(orjson.dumps(simulate_output.regret_json(scenario, runs, seed, outcomes)))
    else:
        simulate_output.print_regret(heading, scenario, outcomes)
    if plot and figure:
        axes = figure.add_subplot()
        axes.set_title(textwrap.fill(heading, 90), fontsize=10)
        regret_plot.draw_regret(axes, scenario, outcomes)
        regret_plot.save(figure, plot)


def _given() -> dict[str, str]:
    """The name and the flag of each option that is on the command line."""
    context = click.get_current_context()
    flags = {option.name or "": option.opts[0] for option in context.command.params}
    typed = ParameterSource.COMMANDLINE
    return {
        name: flag for name, flag in flags.items() if context.get_parameter_source(name) is typed
    }


def _allow_only(names: tuple[str, ...], cause: str) -> None:
    for name, flag in _given().items():
        if name not in names:
            raise click.UsageError(f"{flag} does not go with {cause}")


def _play_past_tests(
    tests: list[past_tests.Test], batch: int, prior: tuple[float, float], seed: int, as_json: bool
) -> None:
    with progress_bar("Playing", 1) as update:
        results = past_tests.compare(tests, batch, prior, seed, lambda share: update(advance=share))
    if as_json:
        policies = [result._asdict() for result in results]
        click.echo(orjson.dumps({"tests": len(tests), "batch": batch, "policies": policies}))
    else:
        simulate_output.print_past_tests(tests, batch, results)


def _play_traffic(
    traffic: Traffic, runs: int, prior: tuple[float, float], seed: int, as_json: bool
) -> None:
    with progress_bar("Playing", len(unsteady.TRENDS) * runs * traffic.steps) as update:
        results = unsteady.compare(traffic, runs, seed, prior, partial(update, advance=1))
    if as_json:
        agents, even = [each._asdict() for each in results], unsteady.even_split_regret(traffic)
        click.echo(orjson.dumps({"runs": runs, "seed": seed, "agents": agents, "even_split": even}))
    else:
        simulate_output.print_unsteady(traffic, runs, results)


def _scenario(
    means: tuple[float, ...] | None,
    random_arms: int | None,
    new_means: tuple[float, float] | None,
    **rest: Any,
) -> Scenario:
    if means and random_arms:
        raise click.UsageError("give either --means or --random-arms")
    arms = random_arms or means or _EXAMPLE
    scenario = Scenario(arms, new_means=new_means or _alike(arms), **rest)
    for step, shifted in scenario.shifts:
        if len(shifted) != scenario.arms:
            raise click.UsageError(f"--shift has {len(shifted)} means for {scenario.arms} arms")
        if step >= scenario.steps:
            raise click.UsageError(f"--shift {step} is not before the last step, {scenario.steps}")
    return scenario


def _alike(arms: tuple[float, ...] | int) -> tuple[float, float]:
    """The Beta distribution with the mean and variance of these means."""
    if isinstance(arms, int):
        return 1.0, 1.0
    centre = float(np.clip(np.mean(arms), 1e-9, 1 - 1e-9))
    strength = max(centre * (1 - centre) / max(float(np.var(arms)), 1e-12) - 1, 1.0)
    return centre * strength, (1 - centre) * strength
