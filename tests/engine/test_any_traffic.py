"""No traffic stops the engine or leaves a figure undefined, under any model and settings."""

import random
import warnings

import numpy as np
import pytest

from tests.support.engines import DAY, MINUTE, Bench, impression, reward, totals
from thompson_agent.analysis.summary import Summary
from thompson_agent.config.models import MODELS
from thompson_agent.monitoring import report

SETTINGS = {
    "feedback": ["explicit", "implicit"],
    "combine": ["first", "max", "sum"],
    "trial": ["decision", "unit"],
    "decide": ["on_reward", "on_request"],
    "trend": ["shared", "none"],
    "half_life": [None, None, "1s", "1h"],
    "wait_for_window": [False, False, True],
    "max_pending": [20, 10**6],
    "max_held": [2, 1000],
    "min_probability": [0, 0, 0.1],
    "forget_retired": ["1m", "30d"],
    "grace": [None, "1s"],
}


def any_event(rng, now):
    pick = rng.choice
    arm, name, unit = pick("abcd"), f"d{rng.randrange(9)}", f"u{rng.randrange(4)}"
    value = pick([0, 1, 1, 1, 0.5, -1, 59.9, 1e-300, 1e300, -1e300])
    context = {"x": pick([1, 1e300, "a", True]), "y": pick("pq")}
    shape = pick([{}, {"slate": pick([1, 2, 9])}, {"exclude": [arm]}])
    if rng.random() < 0.05:
        return pick(
            [
                {"type": "arms", pick(["add", "retire"]): [arm]},
                {"type": "control", "action": "reset"},
            ]
        )
    event = pick(
        [
            impression(name, arm, context=context),
            impression(name, arm, unit=unit, position=pick([1, 2, 200]), probability=1e-300),
            reward(name, value),
            reward(name, value, arm=arm),
            {"unit": unit, "reward": value},
            {"arm": arm, "reward": value},
            totals(arm, *pick([(0, 0), (1, 3), (0.5, 1), (10**6, 10**9)])),
            {"type": "request", "count": pick([1, 40]), "unit": unit, "context": context} | shape,
        ]
    )
    stamp = pick([None, None, now - rng.randrange(10 * MINUTE), now - 3 * DAY, now + 999 * DAY])
    return event | {"segment": pick([None, "de"]), "timestamp": stamp}


@pytest.mark.parametrize("model", MODELS)
def test_every_count_and_posterior_stays_defined(model):
    for seed in range(15):
        rng = random.Random(seed)
        bench = Bench(model=model, **{name: rng.choice(each) for name, each in SETTINGS.items()})
        with warnings.catch_warnings(action="error"):
            for _ in range(20):
                bench.send(*(any_event(rng, bench.now) for _ in range(rng.choice([1, 3, 12]))))
                bench.wait(rng.choice([0, 1000, MINUTE, 11 * MINUTE, DAY]))
                if rng.random() < 0.15:
                    bench.restart(whole=rng.random() < 0.5)
                for each in bench.view().segments:
                    assert min(*each.successes, *each.failures, each.pending, 0) == 0, seed
                    assert np.isfinite([each.alpha, each.beta]).all(), seed
            report.as_json(Summary(bench.view()))


@pytest.mark.parametrize("amounts", [[1e-300], [1e300, -1e300, 1]])
def test_revenue_that_underflows_or_cancels(amounts):
    bench = Bench(model="value", combine="sum")
    with warnings.catch_warnings(action="error"):
        bench.send(impression("x", "a"), impression("y", "b"), reward("y", 0))
        for amount in amounts:
            bench.send(reward("x", amount))
            assert np.isfinite([bench.segment().alpha, bench.segment().beta]).all()
            report.as_json(Summary(bench.view()))
