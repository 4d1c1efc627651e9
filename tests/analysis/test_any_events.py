"""Whatever has come in, every reader shows figures that are finite and possible."""

import math
import random
from typing import NamedTuple

import numpy as np
import orjson
import pytest

from tests.support.engines import DAY, SECOND, Bench, impression, reward, totals
from tests.support.scraping import fetch, monitored, scrape
from thompson_agent.analysis.summary import Summary
from thompson_agent.monitoring import report

AMOUNTS = {
    "ones": [1],
    "zeros": [0],
    "clicks": [0, 1],
    "tiny": [0, 0.001, 0.002],
    "equal": [70],
    "losses": [-3, -0.5],
    "margins": [-40, 0, 60],
    "huge": [1e300, 1e-300, 2, -1e300],
}
CASES = [
    *((model, amounts, None) for model in ("bernoulli", "contextual") for amounts in AMOUNTS),
    *(("value", amounts, None) for amounts in [*AMOUNTS] * 2),
    *(("value", amounts, (-10, 50)) for amounts in ("equal", "margins", "huge")),
]
ROUNDING = 1 + 1e-6


class Possible(NamedTuple):
    least: float
    """The lowest that a mean or an end of its interval can be."""
    most: float
    gap: float
    """The most that a pull can lose."""

    @classmethod
    def of(cls, model, amounts, limits):
        if model != "value":
            return cls(0, 1, 1)
        low, high = np.clip([min(0, *amounts), max(0, *amounts)], *limits or (-1e60, 1e60))
        # With no range, an arm that is little known may bring larger amounts than any so far.
        least, most = limits or (10 * min(low, -high) * (low < 0), 10 * max(high, -low, 1))
        return cls(least, most, high - low)


def some_events(rng, amounts, now):
    arm, number = rng.choice("abcd"), rng.randrange(10**6)
    place = rng.choice([{}, {"segment": "x"}, {"segment": "y", "position": 2}])
    arms, stamp = rng.choice(["ab", "abc"]), now + rng.choice([0, 5, 599]) * SECOND
    shown = [
        impression(number + n, rng.choice(arms), context={"page": str(n % 2)}, **place)
        for n in range(30)
    ]
    rewards = [
        reward(number + n, rng.choice(amounts), timestamp=stamp) for n in range(rng.randrange(31))
    ]
    counted = rng.choice([(0, 50), (50, 50), (10**9, 10**13)] if 1 in amounts else [(0, 50)])
    return rng.choice(
        [
            [*shown, *rewards],
            [*shown, *rewards],
            [{"type": "request", "count": 30, "slate": rng.choice([None, 2])}],
            [{"arm": arm, "reward": rng.choice(amounts)}],
            [totals(arm, *counted)],
            [{"type": "arms", rng.choice(["add", "retire"]): [arm]}],
        ]
    )


def check_status(entry, pulls, possible):
    figures = [*entry.values(), *(x for arm in entry["arms"] for x in arm.values())]
    assert all(math.isfinite(x) for x in figures if isinstance(x, float))
    for arm in entry["arms"]:
        assert possible.least <= arm["lower"] <= arm["upper"] <= possible.most
        assert possible.least <= arm["mean"] <= possible.most
        assert not possible.gap or abs(arm["mean"]) <= max(possible.gap, 1) * 1.5
        assert 0 <= arm["probability_best"] <= ROUNDING
    assert 0 <= entry["stopping_risk"] <= 1
    for name in ("estimated_regret", "expected_regret"):
        assert 0 <= entry.get(name, 0) <= pulls * possible.gap * ROUNDING
    for each in entry.get("period_effects", ()):
        assert each["start"] <= each["end"] and 0 <= each["effect"] < math.inf
    assert all(0 < weight < math.inf for weight in entry.get("position_weights", ()))
    if delay := entry.get("delay"):
        assert 0 <= delay["median"] <= delay["p90"] <= delay["p99"] <= 600
    if found := entry.get("personalisation"):
        assert 0 <= found["even_mean"] / ROUNDING <= found["single_mean"]
        assert found["single_mean"] / ROUNDING <= found["personal_mean"] <= 1
        assert all(0 <= each["worth"] <= 1 for each in found["features"])
        for each in found["audiences"]:
            assert all(0 <= each[name] <= 1 for name in ("share", "agreement", "mean"))


def check_page(page, possible):
    most_regret = page["pulls"] * possible.gap * ROUNDING
    assert page["verdict"] and 0 <= page["regret"] <= most_regret
    assert not page["history"] or all(0 <= x <= most_regret for x in page["history"]["regret"])
    for curve in page["curves"]:
        assert possible.least <= curve["start"] <= curve["end"] <= possible.most
        assert all(0 <= height <= 1 for height in curve["heights"])


def check_metrics(samples, possible):
    assert samples
    for name, _, value, *_ in samples:
        assert not math.isnan(value)
        if name.endswith(("_posterior_mean", "_posterior_lower", "_posterior_upper", "_reward")):
            assert possible.least * ROUNDING <= value <= possible.most * ROUNDING
        elif name.endswith(("_allocation_ratio", "_risk_ratio", "_mismatch_ratio", "_best")):
            assert 0 <= value <= ROUNDING


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(len(CASES)))
def test_status_the_page_and_the_metrics(seed):
    rng, (model, kind, limits) = random.Random(seed), CASES[seed % len(CASES)]
    bench = Bench(
        model=model,
        feedback=rng.choice(["explicit", "implicit", "implicit"]),
        baseline=rng.choice([None, "a"]),
        min_probability=rng.choice([0, 1 / 3]),
        wait_for_window=rng.random() < 0.3,
        half_life=rng.choice([None, "1h"]),
        reward_range=limits or (0, 1),
        clip=bool(limits) or rng.random() < 0.5,
    )
    possible = Possible.of(model, AMOUNTS[kind], limits)
    for _ in range(8):
        bench.send(*some_events(rng, AMOUNTS[kind], bench.now))
        bench.wait(rng.choice([0, SECOND, DAY]))
        view = bench.view()
        for summary in (Summary(view, part) for part in view.segments):
            check_status(report.as_json(summary), summary.pulls, possible)
            assert list(report.as_text([summary], True))
    with monitored(view) as (_, address):
        check_page(orjson.loads(fetch(address, "/page.json").body)["experiment"], possible)
        check_metrics(scrape(address).samples, possible)
