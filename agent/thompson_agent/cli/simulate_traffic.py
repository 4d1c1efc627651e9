"""The options of `simulate` that describe traffic over time. Together they make a `Traffic`."""

import math
from collections.abc import Callable
from typing import Any

import click

from thompson_agent.cli.options import NumberType
from thompson_agent.config.values import HOUR, parse_duration
from thompson_agent.offline.simulation.engine_runs import Traffic
from thompson_agent.offline.simulation.unsteady import DelayDistribution, parse_delays, parse_trend

NAMES = (
    *("trend", "batch_interval", "delay_distribution"),
    *("duration", "visits", "window", "last_arm_joins"),
)

_MOST_HOURS = 100_000
_MOST_VISITS = 5_000_000
"""In one run. The id of each decision is held until the run ends."""


def _hours(text: str) -> int:
    hours, rest = divmod(parse_duration(text), HOUR)
    if rest or not 0 < hours <= _MOST_HOURS:
        raise ValueError(f"{text!r} is not from 1 to {_MOST_HOURS:,} whole hours, such as 6h or 2d")
    return hours


def _option(name: str, parse: Callable[[str], object], metavar: str, text: str, **more: Any) -> Any:
    return click.option(name, type=parse, metavar=metavar, help=text, **more)


_OPTIONS = [
    _option(
        "--trend",
        parse_trend,
        "FACTORS",
        "Multiply all means by a factor for each day, as in 1x14,2x7,1x7, or by a `daily` cycle.",
    ),
    _option("--batch-interval", _hours, "TIME", "Deliver the rewards this often.", default="1h"),
    _option(
        "--delay-distribution",
        parse_delays,
        "SHAPE:MEAN",
        "How late rewards happen, as in exponential:12h; or lognormal, uniform or fixed.",
    ),
    _option("--duration", _hours, "TIME", "How long the traffic lasts.", default="28d"),
    click.option(
        "--visits", type=NumberType(1, whole=True), default=200, help="Visits in each hour."
    ),
    _option("--window", _hours, "TIME", "The experiment's window.  [default: fits the delays]"),
    _option("--last-arm-joins", _hours, "TIME", "Add the last arm only after this time."),
]


def traffic_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def traffic_of(
    means: tuple[float, ...],
    trend: tuple[float, ...] | None,
    batch_interval: int,
    delay_distribution: DelayDistribution | None,
    duration: int,
    visits: int,
    window: int | None,
    last_arm_joins: int | None,
) -> Traffic:
    """Times are in hours, and a step of the traffic is one hour."""
    delay = delay_distribution or DelayDistribution("fixed", (0,))
    if (count := len(delay.hours)) not in (1, len(means)):
        raise click.UsageError(f"--delay-distribution has {count} means for {len(means)} arms")
    if (last_arm_joins or 0) >= duration:
        raise click.UsageError("--last-arm-joins is not before the end of --duration")
    if visits * duration > _MOST_VISITS:
        raise click.UsageError(
            f"a run would have {visits * duration:,} visits, and the limit is {_MOST_VISITS:,}; "
            "lower --visits or --duration"
        )
    return Traffic(
        means,
        steps=duration,
        visits=visits,
        trend=trend or (1.0,),
        last_arm_joins=last_arm_joins or 0,
        delay=delay.draw,
        deliveries=range(0, duration, batch_interval),
        window=window or min(math.ceil(5 * max(delay.hours)) + batch_interval + 1, _MOST_HOURS),
        step_length=HOUR,
    )
