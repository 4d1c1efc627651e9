"""Rewards that come in batches, or stall, are not taken for failures."""

import numpy as np
import pytest

from tests.support.engines import DAY, HOUR, MINUTE, SECOND, Bench, impression, reward, totals
from thompson_agent.analysis.summary import Summary
from thompson_agent.monitoring import sentences


def serve(bench, steps, pause, arm="a"):
    """Shows the arm 100 times a step. Returns the clicks, a tenth of them, which are not sent."""
    clicks = []
    for _ in range(steps):
        ids = [f"{arm}{bench.now}-{n}" for n in range(100)]
        bench.send(*(impression(each, arm) for each in ids))
        clicks += [reward(each, timestamp=bench.now + SECOND) for each in ids[::10]]
        bench.wait(pause)
    return clicks


def flow(bench, steps):
    for _ in range(steps):
        bench.send(*serve(bench, 1, MINUTE))


def mean(bench):
    whole = bench.segment()
    return whole.alpha[0] / (whole.alpha[0] + whole.beta[0])


@pytest.mark.parametrize("settings", [{"window": "1d", "trend": "none"}, {"grace": "1d"}])
def test_a_stall_does_not_look_like_failures_even_with_a_stray_stamp(settings):
    bench = Bench(feedback="implicit", **settings)
    flow(bench, 20)
    assert bench.view().feedback_stopped is None
    *stalled, last = serve(bench, 40, MINUTE)
    bench.send(last)
    bench.restart()
    assert mean(bench) == pytest.approx(0.1, abs=0.005)
    assert bench.view().feedback_stopped == pytest.approx(40 * 60)
    (warning,) = sentences.warnings(Summary(bench.view()))
    assert warning.startswith("Feedback has stopped: no rewards for 40 min")
    bench.send(*stalled)
    assert mean(bench) == pytest.approx(0.1, abs=0.005)
    assert bench.view().feedback_stopped is None and bench.view().delay.p90 < 2


def test_under_explicit_feedback_a_stall_is_reported_too():
    bench = Bench()
    flow(bench, 10)
    serve(bench, 10, MINUTE)
    assert bench.view().feedback_stopped == pytest.approx(600)


def test_neither_an_idle_site_nor_a_new_arm_that_earns_nothing_is_a_stall():
    bench = Bench(feedback="implicit")
    flow(bench, 10)
    bench.wait(DAY)
    assert bench.view().feedback_stopped is None
    serve(bench, 10, MINUTE, "b")
    bench.wait(HOUR)
    assert bench.view().feedback_stopped is None
    assert bench.segment().beta[1] == pytest.approx(1001)


@pytest.mark.parametrize("form", ["own stamps", "batch stamps", "totals"])
def test_a_nightly_batch_is_a_stall_only_when_it_fails_to_come(form):
    bench = Bench(feedback="implicit", window="30h")
    for night in range(3):
        clicks = serve(bench, 12, 2 * HOUR)
        assert bench.view().feedback_stopped is None
        if night and form != "batch stamps":
            assert mean(bench) == pytest.approx(0.1, abs=0.005)
        if form == "batch stamps":
            clicks = [click | {"timestamp": bench.now} for click in clicks]
        bench.send(*([totals("a", 120, 1200)] if form == "totals" else clicks))
        bench.wait(SECOND)
    serve(bench, 20, 2 * HOUR)
    assert bench.view().feedback_stopped == pytest.approx(40 * 3600, abs=1)
    # Stamps of the batch make the rewards look slow, so some of the last day's still seem due.
    assert 0.095 < mean(bench) < (0.12 if form == "batch stamps" else 0.105)


def test_open_rows_are_told_how_far_their_feedback_has_come_in():
    bench = Bench(feedback="implicit", window="1d")
    flow(bench, 5)
    serve(bench, 5, MINUTE)
    experiment, rows = bench.engine._roster.experiments["home"], np.array([0, 499, 500, 999])
    times, arms = experiment.store.impressions.times(rows), np.zeros(4, np.intp)
    delivered = experiment.weights.current().maturity.delivered
    shares, _ = experiment.ageing.arrived(times, arms, delivered)
    assert shares == pytest.approx([1, 1, 0, 0], abs=0.05)
