"""A seeded shop that uses every feature which depends on the model, and all that it then shows."""

import numpy as np
import orjson
from click.testing import CliRunner

from tests.support.engines import HOUR, MINUTE, Bench, home_config, impression, reward, totals
from thompson_agent.analysis.summary import Summary
from thompson_agent.cli import status
from thompson_agent.config.http import HttpSettings
from thompson_agent.monitoring import page, series
from thompson_agent.snapshots.files import write_snapshot

RATES = {"a": 0.1, "b": 0.3, "c": 0.2, "d": 0.15}
REQUESTS = [
    {"count": 60},
    {"count": 40, "segment": "fr"},
    {"count": 40, "eligible": ["a", "b"]},
    {"count": 3, "exclude": ["b"], "segment": "de"},
    {"count": 4, "slate": 2},
    {"count": 2, "slate": 3, "exclude": ["c"]},
]
FAULTY = [
    {"type": "request", "context": 5},
    {"type": "arms", "add": ["e"], "features": {"f": {"price": 1}}},
    {"arm": "a", "reward": "much"},
    {"arm": "a", "reward": 7},
    totals("c", 2, 10),
]
"""Some models refuse each of these."""


def all_outputs(model, traits, folder, **more):
    settings = {"feedback": "implicit", "window": "90m", "min_probability": 0.02} | more
    if traits.reads_contexts:
        settings["features"] = {"a": {"price": 5}, "b": {"price": 9}}
    if not traits.is_personal:
        size = 30 if traits.learns_amounts else 1
        settings["true_means"] = {arm: size * rate for arm, rate in RATES.items()}
    bench = Bench(home_config(model=model, **settings))
    _trade(bench, traits.learns_amounts)

    state = folder / f"{model}.snapshot"
    write_snapshot(state, bench.engine.dump())
    view = bench.view()
    return {
        "status": orjson.loads(_status(state, "--json")),
        "report": _status(state),
        "page": page._experiment(view, {}),
        "metrics": _metrics(Summary(view)),
        "allocations": bench.allocations,
        "decisions": bench.decisions,
        "dead_letters": [(each.reason, each.message) for each in bench.dead_letters],
    }


def _trade(bench, has_amounts):
    rng = np.random.default_rng(0)

    def visitor():
        return {"context": {"device": ["phone", "desk"][rng.integers(2)], "age": rng.random()}}

    for hour in range(12):
        made = bench.send(*({"type": "request"} | each | visitor() for each in REQUESTS))
        made = [each for message in made for each in message.get("decisions", [message])]
        shown = [
            impression(f"{hour}-{n}", "abc"[n % 3], probability=1 / 3)
            | (visitor() if n % 2 else {})
            for n in range(150)
        ]
        bench.send(*shown)
        bench.wait(10 * MINUTE)
        sale = 2 if hour >= 6 else 1
        won = [each for each in made + shown if rng.random() < sale * RATES[each["arm"]]]
        sizes = sale * rng.lognormal(3, 0.5, len(won)) if has_amounts else np.ones(len(won))
        bench.send(*map(reward, (each["decision_id"] for each in won), sizes.tolist()))
        bench.wait(HOUR)
        if hour == 3:
            bench.send({"type": "arms", "add": ["d"], "features": {"d": {"price": 7}}})
        elif hour == 5:
            bench.restart()
        elif hour == 7:
            bench.send({"type": "control", "action": "pause", "arm": "b"})
        elif hour == 8:
            bench.send({"type": "control", "action": "resume"})
    bench.send(*FAULTY)


def _status(state, *flags):
    result = CliRunner().invoke(status.command, ["--state", str(state), *flags])
    assert result.exit_code == 0, result.output
    return result.output


def _metrics(summary):
    http = HttpSettings()
    return list((series.counts(summary, http) | series.estimates(summary, http, 0.0)).values())
