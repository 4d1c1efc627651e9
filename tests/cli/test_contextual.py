"""A contextual experiment in `process`, `status` and `evaluate`."""

import json

import numpy as np
import pytest
from click.testing import CliRunner

from tests.support.engines import START
from thompson_agent.cli import main

CONFIG = """
[experiments.home]
model = "contextual"
arms = ["a", "b"]
decide = "on_request"

[[experiments.home.inputs]]
topic = "views"
type = "impression"
fields = {decision_id = "id", context.age = "age", context.city = "city"}
"""


def run(*arguments, exit_code=0):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == exit_code, result.output
    return result


def visits(count=3000):
    """An even split. Arm a earns 0.6 from those under 40, b from the others, and else 0.1."""
    rng = np.random.default_rng(0)
    for number in range(count):
        age, arm = int(rng.integers(20, 60)), "ab"[rng.integers(2)]
        reward = int(rng.random() < (0.6 if (arm == "a") == (age < 40) else 0.1))
        yield number, arm, reward, {"age": age, "city": "nf"[rng.integers(2)]}


def as_rows(number, arm, reward, context):
    return [{"arm": arm, "probability": 0.5, "reward": reward, "context": context}]


def as_impressions(number, arm, reward, context):
    shown = {"type": "impression", "arm": arm, "probability": 0.5, "context": context}
    return [shown | {"decision_id": number}, {"decision_id": number, "reward": reward}]


def as_the_agents_own(number, arm, reward, context):
    made = {"type": "decision", "arm": arm, "probability": 0.5, "decision_id": number}
    return [
        made | {"request_id": number},
        {"type": "request", "request_id": number, "context": context},
        {"decision_id": number, "reward": reward},
    ]


@pytest.mark.parametrize("events", [as_rows, as_impressions, as_the_agents_own])
def test_evaluate_finds_what_the_learned_policy_earns(tmp_path, events):
    log = tmp_path / "log.jsonl"
    log.write_text("".join(json.dumps(e) + "\n" for each in visits() for e in events(*each)))
    output = run("evaluate", "--json", "--policy", "learned", "--policy", "uniform", log).stdout
    uniform, learned = json.loads(output)["experiments"][0]["policies"]
    assert learned["held_out"]["size"] == pytest.approx(1500)
    assert learned["snips"]["value"] == pytest.approx(0.58, abs=0.04)
    assert uniform["snips"]["value"] == pytest.approx(0.35, abs=0.02)


def test_evaluate_is_not_flattered_by_a_context_that_means_nothing(tmp_path):
    rng, log = np.random.default_rng(1), tmp_path / "log.jsonl"
    contexts = ({f"f{n}": rng.random() for n in range(30)} for _ in range(600))
    rows = (as_rows(0, "ab"[rng.integers(2)], int(rng.random() < 0.5), c)[0] for c in contexts)
    log.write_text("\n".join(map(json.dumps, rows)))
    found = json.loads(run("evaluate", "--json", "--policy", "learned", log).stdout)
    estimate = found["experiments"][0]["policies"][0]["snips"]
    assert estimate["low"] < 0.5 < estimate["high"]
    log.write_text(json.dumps(as_rows(0, "a", 1, {})[0]))
    assert (
        "needs decisions with a context"
        in run("evaluate", "--policy", "learned", log, exit_code=1).output
    )


def test_status_says_which_arm_is_for_whom_after_a_csv_file(tmp_path):
    config, log, state = (tmp_path / name for name in ("agent.toml", "views.csv", "state"))
    config.write_text(CONFIG)
    rows = (
        f"{n},{arm},{won},{c['age']},{c['city']},{START + n},0.5" for n, arm, won, c in visits()
    )
    log.write_text("\n".join(["id,arm,reward,age,city,timestamp,probability", *rows]))
    run("process", "--config", config, "--state", state, "--topic", "views", log)
    (found,) = json.loads(run("status", "--state", state, "--json").stdout)["experiments"]
    assert (found["winner"], found["estimated_gain"]) == (None, 0)
    assert found["gain_lower"] < 0 < found["gain_upper"]
    (age, city), audiences = (found["personalisation"][key] for key in ("features", "audiences"))
    assert (age["feature"], city["feature"]) == ("age", "city")
    assert (age["worth"], city["worth"]) == pytest.approx((0.4, 0), abs=0.08)
    assert (audiences[0]["arm"], audiences[2]["arm"]) == ("a", "b")
    text = run("status", "--state", state).stdout
    assert "age: 20 to 3" in text and "with each visitor's best arm" in text
