"""The regression, and learning it from a stream."""

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.special import expit

from thompson_agent.bandit.contextual.learner import Learner
from thompson_agent.bandit.contextual.regression import solve
from thompson_agent.bandit.contextual.rows import TrainingRows
from thompson_agent.bandit.contextual.vocabulary import Vocabulary

KINDS = [{"kind": "x"}, {"kind": "y"}]
RATES = np.array([[0.1, 0.2], [0.2, 0.1]])
"""[kind, arm]"""


class Stream:
    def __init__(self, follows_trend=False):
        self.learner, self.rng, self.count = Learner(Vocabulary()), np.random.default_rng(0), 0
        self.learner.follow_trend(follows_trend)
        self.learner.describe_arms([{}, {}])

    def rows(self, count, first_share=0.5, factor=1.0, position=0):
        kinds = self.rng.integers(2, size=count)
        arms = (self.rng.random(count) > first_share).astype(np.intp)
        contexts = [KINDS[kind] for kind in kinds]
        self.learner.vocabulary.admit(contexts, 2)
        self.count += count
        successes = (self.rng.random(count) < RATES[kinds, arms] * factor).astype(float)
        tickets, codes = (
            np.arange(self.count - count, self.count) + 1,
            self.learner.encode(contexts),
        )
        return TrainingRows(
            tickets, arms, np.full(count, position), np.ones(count), successes, codes
        )

    def run(self, batches, **traffic):
        for _ in range(batches):
            self.learner.add(self.rows(1000, **traffic))
            self.learner.fit()

    def rates(self):
        weights = self.learner.fit()
        return expit(weights.beliefs(weights.features.design(weights.features.encode(KINDS))).means)


def test_the_solution_is_that_of_the_joint_gaussian():
    rng = np.random.default_rng(0)
    designs, arms = rng.normal(size=(5, 9, 3)), np.column_stack([np.ones(5), rng.normal(size=5)])
    gram, moments = designs.mT @ designs, rng.normal(size=(5, 3))
    own, shared = rng.uniform(0.1, 1, 3), rng.uniform(0.1, 1, (2, 3))
    spread = np.kron(arms, np.eye(3))
    prior = spread * shared.ravel() @ spread.T + np.diag(np.tile(own, 5))
    exact = np.linalg.solve(block_diag(*gram) + np.linalg.inv(prior), moments.ravel())
    found = solve(gram, moments, arms, own, shared, None).weights
    assert found.ravel() == pytest.approx(exact, abs=1e-3)


def test_it_finds_each_rate_and_keeps_few_rows():
    stream = Stream()
    stream.run(40)
    assert stream.rates() == pytest.approx(RATES, abs=0.01)
    assert stream.learner.unfrozen.size <= 4096


@pytest.mark.parametrize("count", [500, 20_000])
def test_a_retraction_undoes_its_rows_whether_or_not_they_are_frozen(count):
    stream = Stream()
    stream.run(20)
    before, extra = stream.rates(), stream.rows(count, factor=1.2)
    stream.learner.add(extra)
    stream.rates()
    stream.learner.add(extra._replace(trials=-extra.trials, successes=-extra.successes))
    assert stream.rates() == pytest.approx(before, abs=0.004)


@pytest.mark.parametrize("follows_trend", [False, True])
def test_clicks_that_come_after_all_of_their_impressions_have_failed(follows_trend):
    stream = Stream(follows_trend)
    rows = stream.rows(40_000)
    stream.learner.add(rows._replace(successes=0 * rows.trials))
    assert stream.rates().max() < 0.001
    stream.learner.add(rows._replace(trials=0 * rows.trials))
    assert stream.rates() == pytest.approx(RATES, abs=0.025)


def test_an_arm_that_had_the_traffic_during_a_sale_does_not_look_better():
    def advantage(stream):
        stream.run(10, first_share=0.9)
        stream.run(10, first_share=0.1, factor=2)
        stream.run(5, first_share=0.5)
        return np.divide(*stream.rates().sum(axis=0)[::-1])

    assert advantage(Stream()) > 1.4
    assert advantage(Stream(follows_trend=True)) == pytest.approx(1, abs=0.1)


def test_levels_are_shared_once_there_are_many_periods():
    stream = Stream(follows_trend=True)
    for factor in [1, 2, 0.5] * 4:
        stream.run(5, first_share=0.8 if factor > 1 else 0.3, factor=factor)
    assert len(stream.learner.state["periods"]["starts"]) > 10
    rates = stream.rates()
    assert rates / rates.mean() == pytest.approx(RATES / RATES.mean(), rel=0.08)
    assert rates.mean() == pytest.approx(RATES.mean() / 2, rel=0.15)


def test_clicks_that_run_ahead_of_their_silences_are_no_trend():
    stream = Stream(follows_trend=True)
    stream.run(3)
    for _ in range(10):
        rows = stream.rows(1000)
        for part in (rows.successes > 0, rows.successes == 0):
            stream.learner.add(rows.take(part))
            stream.learner.fit()
    assert stream.learner.state["periods"]["starts"] == [0]


def test_an_arm_that_stands_lower_in_slates_does_not_look_worse():
    stream = Stream()
    for _ in range(15):
        stream.run(1, first_share=0.9, position=1)
        stream.run(1, first_share=0.1, position=2, factor=0.4)
    assert stream.rates() == pytest.approx(RATES, abs=0.02)
