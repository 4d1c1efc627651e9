"""Regret in money under `model = "value"`, beside Algorithm 2 on a range: docs/evidence.md."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import click
import numpy as np

from benchmarks.paper import table
from benchmarks.studies import mean_cell, ratio_cell, runs_option
from benchmarks.verdict import SHOP
from thompson_agent.core.arrays import Floats, Indices
from thompson_agent.offline.simulation.engine_runs import EnginePlayer, play

Rng = np.random.Generator
_MOST_ORDERS, _FREAK_AT = 20_000, 50
BOUNDED = {"reward_range": (0, 1000), "clip": True, "trend": "none"}


class Shop(NamedTuple):
    """The last of four arms is 20% better, in its rate of orders or else in their size."""

    baskets: Callable[[Rng, float, int], Floats]
    """Takes the factor on an arm's baskets, and how many to draw."""
    sells_more: bool = False
    freak: float = 0.0
    """An early order of the first arm."""


def log_normal(sigma: float) -> Callable[[Rng, float, int], Floats]:
    return lambda rng, factor, n: np.minimum(factor * 50 * rng.lognormal(0, sigma, n), 1000)


SHOPS = {
    "more-orders": Shop(log_normal(0.8), sells_more=True),
    "larger-baskets": Shop(log_normal(1.3)),
    "gamma": Shop(lambda rng, factor, n: factor * rng.gamma(1, 70, n)),
    "pareto": Shop(lambda rng, factor, n: factor * 30 * (1 + rng.pareto(1.8, n))),
    "freak-order": Shop(log_normal(0.8), sells_more=True, freak=50_000),
}


def run(shop: Shop, seed: int, **settings: object) -> tuple[float, float]:
    """The regret, and the best arm's share of the traffic at the end."""
    traffic = SHOP if shop.sells_more else replace(SHOP, means=(0.03,) * 4)
    factors = (1, 1, 1, 1 if shop.sells_more else 1.2)
    sizes = [shop.baskets(np.random.default_rng(0), each, 200_000).mean() for each in factors]
    means, rng = np.multiply(traffic.means, sizes), np.random.default_rng([seed, 99])
    baskets = np.array([shop.baskets(rng, each, _MOST_ORDERS) for each in factors])
    baskets[0, _FREAK_AT] = shop.freak or baskets[0, _FREAK_AT]
    orders = list(map(iter, baskets.tolist()))

    def amounts(arms: Indices) -> Floats:
        return np.array([next(orders[arm]) for arm in arms.tolist()])

    player = EnginePlayer(traffic, seed, amounts, **settings)
    play(traffic, player, seed)
    view = player.view
    return float(view.segments[0].pulls @ (means.max() - means)), float(view.allocation[-1])


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(list(SHOPS)))
@runs_option(60)
def main(names: tuple[str, ...], runs: int) -> None:
    def row(name: str) -> list[str]:
        value, share = np.array([run(SHOPS[name], seed, model="value") for seed in range(runs)]).T
        bounded = np.array([run(SHOPS[name], seed, **BOUNDED)[0] for seed in range(runs)])
        cells = mean_cell(value), mean_cell(bounded), ratio_cell(value, bounded)
        return [name, *cells, f"{share.mean():.0%}"]

    header = ["Scenario", "`value`", "`bernoulli`", "Ratio", "Best arm's share at the end"]
    table(f"{runs} runs", header, map(row, names or SHOPS))


if __name__ == "__main__":
    main()
