import numpy as np
import pytest

from tests.support.views import view
from thompson_agent.analysis.summary import Summary
from thompson_agent.analysis.verdict import Verdict
from thompson_agent.bandit.best import probability_best
from thompson_agent.core.printable import duration
from thompson_agent.engine.view import DelayView
from thompson_agent.monitoring import sentences, wording


def gain(view):
    return Verdict(Summary(view)).gain.estimate


def test_the_risk_of_stopping_matches_draws():
    summary = Summary(view({"a": (400, 16, 384), "b": (900, 50, 850), "c": (90, 2, 88)}))
    counts = summary.counts
    theta = np.random.default_rng(1).beta(counts.alpha, counts.beta, (400_000, 3))
    assert summary.leader == 1
    assert summary.risk == pytest.approx(1 - theta[:, 1].mean() / theta.max(axis=1).mean(), 0.02)


def test_the_gain_ignores_untried_arms():
    arms = {"a": (90_000, 9000, 81_000), "b": (10_000, 200, 9800), "new": (0, 0, 0)}
    assert gain(view(arms)) == pytest.approx(9200 - 100_000 * (0.10 + 0.02) / 2, rel=0.01)


def test_early_clicks_are_out_of_all_pulls():
    arms = {"a": (90_000, 9000, 0), "b": (10_000, 200, 0)}
    assert gain(view(arms, settings={"feedback": "implicit"})) == pytest.approx(3200, 0.01)


@pytest.mark.parametrize("spread", [0, 0.012])
def test_the_gain_is_not_flattered_by_abandoning_unlucky_arms(spread):
    rng, means = np.random.default_rng(1), 0.02 + np.linspace(-spread, spread, 100)
    pulls, clicks = np.zeros((2, 100), int)
    while pulls.sum() < 100_000:
        odds = probability_best(clicks + 1.0, pulls - clicks + 1.0)
        batch = rng.multinomial(20 + pulls.sum() // 10, odds)
        pulls, clicks = pulls + batch, clicks + rng.binomial(batch, means)
    arms = dict(
        zip(map(str, range(100)), zip(pulls, clicks, pulls - clicks, strict=True), strict=True)
    )
    true, plain = (
        pulls @ (means - means.mean()),
        clicks.sum() - pulls.sum() * (clicks / pulls).mean(),
    )
    assert abs(gain(view(arms)) - true) < 110 < plain - true


@pytest.mark.parametrize(
    ("arms", "retired", "said"),
    [
        ({}, [], "No arm is active."),
        ({"a": (9, 9, 0), "b": (1, 0, 1)}, ["a"], "b is the only active arm."),
        ({"a": (5, 0, 0), "b": (4, 0, 0)}, [], "No feedback yet."),
        (
            {"a": (0, 0, 0), "b": (1, 1, 0)},
            [],
            "b looks best so far, but is not proven better. No feedback yet on a.",
        ),
        (
            {"a": (0, 0, 0), "b": (1, 1, 0), "c": (0, 0, 0)},
            [],
            "No arm is clearly ahead yet. No feedback yet on a, c.",
        ),
        (
            {"a": (10**15, 10**13, 10**14), "b\n": (10**15, 10**14, 10**14)},
            [],
            "b\\n is proven better than every other arm.",
        ),
    ],
)
def test_verdicts(arms, retired, said):
    assert sentences.standing(Verdict(Summary(view(arms, retired=retired)))) == said


def test_only_an_active_arm_with_many_pulls_and_explicit_feedback_is_silent():
    arms = {"mute": (20, 0, 0), "young": (19, 0, 0), "poor": (50, 0, 1), "old": (50, 0, 0)}
    (warning,) = sentences.warnings(Summary(view(arms, retired=["old"])))
    assert warning.startswith("Pulled, but no feedback: mute.")
    assert not sentences.warnings(Summary(view(arms, settings={"feedback": "implicit"})))


def test_other_warnings():
    delay = DelayView(500, 9e4, 200, 500, 590, cut_off=True)
    troubled = view({"a": (0, 0, 0)}, delay=delay, paused_on="a", dormant=True, forgotten_early=7)
    text = " ".join(sentences.warnings(Summary(troubled)))
    for words in ("window of 10m seems to cut off", "Paused", "Not in the config", "max_ids"):
        assert words in text


def test_figures_in_words():
    chances = [wording.chance(p) for p in (0, 0.042, 0.97, 0.996, 1)]
    assert chances == ["<0.1%", "4.2%", "97%", "99.6%", ">99.9%"]
    rates = [wording.percent(p) for p in (0, 0.0000123, 0.0514, 1)]
    assert rates == ["0%", "0.00123%", "5.14%", "100%"]
    amounts = [wording.amount(x) for x in (0, -0.01234, 5.678, 12_345.6, 1e20)]
    assert amounts == ["0", "-0.0123", "5.68", "12,346", "1e+20"]
    times = [duration(s) for s in (0.25, 90, 300, 9000, 2e6)]
    assert times == ["250 ms", "90 s", "5.0 min", "2.5 h", "23 d"]
