"""An old log that is sent to Kafka teaches what `process` learns from it."""

import json
import time

import numpy as np
import pytest
from click.testing import CliRunner

from tests.support.agents import Deployment
from tests.support.clients import until
from tests.support.engines import DAY, HOUR, impression, reward
from thompson_agent.cli import main

HOME = {"arms": ["a", "b"], "decide": "on_request", "feedback": "implicit", "window": "1d"}


def old_log(start):
    """An hour of views and clicks, in order of time."""
    events = []
    for arm, views, clicks in (("a", 9000, 182), ("b", 1000, 88)):
        times = [start + HOUR * n // views for n in range(views)]
        events += (impression(f"{arm}{n}", arm, timestamp=at) for n, at in enumerate(times))
        clicked = (views * n // clicks for n in range(clicks))
        events += (reward(f"{arm}{n}", timestamp=times[n] + 1000) for n in clicked)
    return sorted(events, key=lambda event: event["timestamp"])


def of_home(events):
    return [event | {"experiment": "home"} for event in events]


def run(*arguments):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def posterior(*source):
    (home,) = json.loads(run("status", "--json", *source))["experiments"]
    return np.array([[arm["alpha"], arm["beta"]] for arm in home["arms"]])


@pytest.mark.parametrize("live_views", [0, 20], ids=["alone", "beside live traffic"])
def test_a_backfill_gives_the_posterior_that_process_gives(broker, prefix, tmp_path, live_views):
    now = int(time.time() * 1000)
    old = of_home(old_log(now - 3 * DAY))
    live = of_home(impression(f"live-{n}", "a", timestamp=now) for n in range(live_views))
    log, state = tmp_path / "log.jsonl", tmp_path / "state.snapshot"
    log.write_text("".join(json.dumps(event) + "\n" for event in old + live))
    with Deployment(tmp_path, broker.bootstrap, prefix, {"home": HOME}) as deployment:
        deployment.start()
        deployment.send(*live[:10], *old[:5000], *live[10:], *old[5000:])
        counts = {"a": (9000 + live_views, 182, 8818), "b": (1000, 88, 912)}
        until(lambda: deployment.counts() == counts)
        on_kafka = posterior("--config", deployment.config_path)
    run("process", "--config", deployment.config_path, "--state", state, log)
    # The newest views are still open, and the two clocks give them different ages.
    assert on_kafka == pytest.approx(posterior("--state", state), rel=0.003)
    assert on_kafka[:, 0] / on_kafka.sum(axis=1) == pytest.approx([183 / 9002, 89 / 1002], 0.01)
