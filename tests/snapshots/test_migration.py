"""State that the first release writes opens whole, and carries on as this code's own would."""

import json
import os
import random
import subprocess

import pytest

from tests.support.agents import PRODUCT
from tests.support.engines import MINUTE, START, impression, reward, totals
from tests.support.workspace import Workspace
from thompson_agent.core.errors import StateError
from thompson_agent.engine.engine import Engine

SETTINGS = {
    "explicit": 'combine = "max"',
    "implicit": 'feedback = "implicit"\nhalf_life = "20m"\nreward_range = [0, 4]\ncombine = "sum"',
    "waiting": 'feedback = "implicit"\nwait_for_window = true',
}
CONFIG = "".join(
    f'[experiments.{name}]\narms = ["a", "b"]\n{settings}\ndecide = "on_request"\n'
    for name, settings in SETTINGS.items()
)


def log():
    """Half an hour of traffic. Rewards come before and after their impressions, and twice."""
    rng, events = random.Random(1), []
    for name in SETTINGS:
        top = 4 if name == "implicit" else 1
        for number in range(400):
            time, segment = START + number * 4500, rng.choice([None, "de", "fr"])
            shown = impression(number, "ab"[number % 2], segment=segment, timestamp=time)
            some = [shown, shown | {"timestamp": time + 5 * MINUTE}][: rng.choice([1, 1, 2])]
            for copy in range(rng.choice([0, 0, 1, 2])):
                paid = reward(number, rng.choice([0, top]), event_id=f"{number} {copy}")
                stamp = time + rng.randrange(-2 * MINUTE, 6 * MINUTE)
                some += [paid | {"timestamp": stamp + later} for later in (0, 3 * MINUTE)]
            if name == "explicit":
                some.append(totals("a", 1, 3, segment=segment, timestamp=time))
            events += [each | {"experiment": name} for each in some]
    return sorted(events, key=lambda each: each["timestamp"])


def observed(views):
    return {
        (name, each.segment): (each.successes.tolist(), each.failures.tolist(), view.held)
        for name, view in views.items()
        for each in view.segments
    }


def test_a_log_is_applied_half_by_the_first_release_and_half_by_this_code(tmp_path, released):
    def run_released(*arguments):
        command = [*PRODUCT, *map(str, arguments), "--state", str(mixed.state)]
        return subprocess.check_output(command, env=os.environ | released)

    (tmp_path / "new").mkdir()
    mixed, new = Workspace(tmp_path), Workspace(tmp_path / "new")
    events = log()
    half = len(events) // 2
    for space in (mixed, new):
        space.config.write_text(CONFIG)
    run_released("process", "--config", mixed.config, mixed.write("first", events[:half]))

    before = json.loads(run_released("status", "--json"))["experiments"]
    for name, view in mixed.views().items():
        (was,) = (each for each in before if each["experiment"] == name and not each["segment"])
        whole = view.segments[0]
        assert (view.held, whole.pending) == (was["held"], was["pending"])
        assert min(was["held"], was["pending"]) > 0
        for field in ("pulls", "successes", "failures"):
            assert getattr(whole, field).tolist() == [arm[field] for arm in was["arms"]]
        means = whole.alpha / (whole.alpha + whole.beta)
        assert means == pytest.approx([arm["mean"] for arm in was["arms"]], rel=0.02)

    mixed.apply(events[half:], "--close-windows")
    new.apply(events, "--close-windows")
    assert observed(mixed.views()) == observed(new.views())


def test_an_experiment_of_a_newer_format_is_refused():
    with pytest.raises(StateError, match=r"format version 99.*upgrade"):
        Engine.inspect({"home": {"format": b"99"}})
