import numpy as np
import pytest
from scipy.special import betainccinv

from thompson_agent.offline.simulation import players
from thompson_agent.offline.simulation.players import upper_quantile
from thompson_agent.offline.simulation.runs import simulate
from thompson_agent.offline.simulation.scenario import REWARDS, Scenario


@pytest.mark.parametrize(
    ("scenario", "runs", "regret", "spread"),
    [
        (Scenario(10, 1000), 1500, 28.3, 14.6),
        (Scenario(10, 1000, "beta"), 500, 28.3, 14.6),
        (Scenario(10, 1000, "constant"), 500, 28.3, 14.6),
        # With two arms a rare run is stuck for long, so small samples understate the spread.
        (Scenario((0.5, 0.4), 10_000), 1000, 19.4, 20),
        (Scenario((0.5, *[0.4] * 9), 10_000, "uniform"), 100, 170.7, 63),
        (Scenario((0.1, *[0.05, 0.02, 0.01] * 3), 20_000), 50, 90.4, 16.1),
    ],
)
def test_regret_matches_an_independent_implementation(scenario, runs, regret, spread):
    mean, margin = simulate(scenario, runs=runs, seed=0).at(scenario.steps)
    assert mean == pytest.approx(regret, abs=3 * spread / runs**0.5)
    assert margin == pytest.approx(1.96 * spread / runs**0.5, rel=0.4)


@pytest.mark.parametrize("kind", REWARDS)
def test_rewards_have_their_means(kind):
    means = [0, 0.05, 0.5, 0.8, 1]
    rewards = REWARDS[kind](np.tile(means, (20_000, 1)), np.random.default_rng(0))
    assert 0 <= rewards.min() <= rewards.max() <= 1
    np.testing.assert_allclose(rewards.mean(axis=0), means, atol=0.01)


def test_the_rivals_rank_as_they_should():
    scenario = Scenario((0.1, 0.05, 0.02), 3000)
    regret = {name: simulate(scenario, name, runs=20, seed=0).mean[-1] for name in players.TITLES}
    assert regret["even"] == pytest.approx(1000 * (0.05 + 0.08))
    assert regret["bayes-ucb"] == pytest.approx(regret["thompson"], rel=0.4)
    assert 2 * regret["thompson"] < regret["ucb1"] < 0.8 * regret["even"]


def test_ucb1_matches_a_plain_loop():
    means, pulls = [0.7, 0.5, 0.2], [1, 1, 1]
    for t in range(3, 500):
        pulls[np.argmax(means + np.sqrt(2 * np.log(t) / pulls))] += 1
    outcome = simulate(Scenario(tuple(means), 500, "constant"), "ucb1", runs=2, seed=0)
    assert outcome.mean[-1] == pytest.approx(0.2 * pulls[1] + 0.5 * pulls[2])


@pytest.mark.parametrize("tail", [0.5, 1e-3, 1e-7])
def test_quantiles_are_within_a_tenth_of_a_standard_deviation(tail):
    alpha, beta = (each.ravel() for each in np.meshgrid(*[np.geomspace(1, 1e6, 40)] * 2))
    deviation = np.sqrt(alpha * beta / (alpha + beta + 1)) / (alpha + beta)
    error = upper_quantile(alpha, beta, tail) - betainccinv(alpha, beta, tail)
    assert np.abs(error / deviation).max() < 0.1


class Spy(players.EvenSplit):
    """Notes how many rewards of the first run it holds at each step, for each arm."""

    def __init__(self, shape, rng):
        super().__init__(shape, rng)
        self.held, self.history, self.forgotten = np.zeros(shape, int), [], 0

    def choose(self, step, count):
        self.history += [self.held[0].sum()] * count
        return super().choose(step, count)

    def learn(self, cells, rewards):
        np.add.at(self.held.ravel(), cells, 1)

    def forget(self, run, arm):
        self.held[run, arm] = 0
        self.forgotten += 1


def spy_on(scenario, monkeypatch):
    spy = Spy((4, scenario.arms), np.random.default_rng(0))
    monkeypatch.setitem(players.RIVALS, "spy", lambda shape, rng: spy)
    simulate(scenario, "spy", runs=4, seed=0)
    return spy


@pytest.mark.parametrize(("batch", "delay"), [(1, 0), (1, 7), (10, 0), (10, 3), (10, 25), (999, 0)])
def test_rewards_arrive_neither_early_nor_late(monkeypatch, batch, delay):
    spy = spy_on(Scenario((0.5, 0.4), 200, batch=batch, delay=delay), monkeypatch)
    assert spy.history == [max(step // batch * batch - delay, 0) for step in range(200)]


def test_a_new_arm_inherits_no_rewards(monkeypatch):
    spy = spy_on(Scenario(2, 2000, delay=500, replace=0.1), monkeypatch)
    assert spy.forgotten == pytest.approx(4 * 2000 * 0.1, rel=0.1)
    # No arm lives as long as the delay.
    assert not any(spy.history)


def test_a_half_life_recovers_from_a_shift():
    scenario = Scenario((0.6, 0.1), 10_000, batch=10, shifts=((8000, (0.1, 0.3)),))
    plain, forgetful = (simulate(scenario, runs=20, seed=0, half_life=h) for h in (None, 200))
    assert plain.on_best[1000].mean() > 0.99
    assert plain.on_best[10_000].mean() < 0.5 < 0.8 < forgetful.on_best[10_000].mean()
