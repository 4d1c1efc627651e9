"""What every reward model must do. A new model gets these tests by being listed in `MODELS`."""

import numpy as np
import pytest

from tests.support.engines import HOUR, Bench, impression, reward
from thompson_agent.bandit.policy import PlainPolicy, Rules
from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.config.models import MODELS
from thompson_agent.core.batch import EventBatch
from thompson_agent.core.observations import Observations
from thompson_agent.models import model_class
from thompson_agent.models.protocol import Exposure
from thompson_agent.snapshots.cells import Journal, replay

ARMS = np.arange(3)
PRIORS = np.ones((3, 2))


@pytest.fixture(params=MODELS)
def name(request):
    return request.param


def new_model(name, cells=None):
    settings = ExperimentSettings(model=name)
    model = model_class(settings)(settings, cells or {})
    model.grow(2, len(ARMS))
    return model


def observe(model, rates, count=2000, segment=0, weight=1.0, seed=0):
    """Rewards of 0 or 1 for each arm in turn."""
    rng = np.random.default_rng(seed)
    arms = np.arange(count) % len(rates)
    rewards = (rng.random(count) < np.array(rates)[arms]).astype(float)
    successes = model.judge(rewards, rng.random(count)).astype(float)
    zeros, ones = np.zeros(count, np.int64), np.ones(count)
    kept = {column: np.zeros(count, dtype) for column, dtype in model.columns.items()}
    observed = Observations(zeros + segment, arms, zeros, zeros, ones, successes, rewards, kept)
    model.update(observed, ones * weight)
    return observed


def beliefs(model, segment=0, exposure=None):
    """Each arm's mean, and its probability of being best."""
    posterior = model.posterior(segment, exposure or Exposure(), PRIORS)
    betas = posterior.among(ARMS)
    means = posterior.low + (posterior.high - posterior.low) * betas.means
    return np.array([means, betas.best(ARMS)[0]])


def test_it_declares_whether_it_learns_amounts(name):
    """Readers would show amounts as percentages, or rates as money, if this trait were wrong."""
    keeps_amount = new_model(name).scaled(np.array([250.0]))[0] == 250
    assert MODELS[name].learns_amounts == keeps_amount


def test_it_declares_whether_it_reads_contexts(name):
    events = EventBatch.from_rows([{"context": "context must be an object"}])
    assert MODELS[name].reads_contexts == bool(new_model(name).admit(events))


def test_with_no_data_every_arm_is_as_likely(name):
    assert beliefs(new_model(name))[1] == pytest.approx([1 / 3] * 3, abs=1e-3)


def test_it_finds_the_means_and_the_best_arm(name):
    model = new_model(name)
    observe(model, [0.1, 0.3, 0.2], count=30_000)
    means, probabilities = beliefs(model)
    assert means == pytest.approx(model.scaled(np.array([0.1, 0.3, 0.2])), abs=0.015)
    assert (probabilities.sum(), probabilities[1]) == pytest.approx((1, 1), abs=1e-3)
    assert probabilities.min() > 0


def test_draws_fall_as_the_probabilities_say(name):
    model = new_model(name)
    observe(model, [0.2, 0.25, 0.22], count=150)
    policy = PlainPolicy(model.posterior(0, Exposure(), PRIORS).among(ARMS), Rules())
    slates = policy.slates(np.ones((4000, 3), bool), 2, np.random.default_rng(1))
    assert np.bincount(slates.arms[:, 0]) / 4000 == pytest.approx(beliefs(model)[1], abs=0.03)


def test_a_retraction_undoes_its_observations(name):
    model = new_model(name)
    observe(model, [0.2, 0.25, 0.22], count=300)
    before = beliefs(model)
    extra = observe(model, [0.9, 0.1], segment=1, weight=0.3, seed=1)
    assert beliefs(model) != pytest.approx(before, abs=0.01)
    model.update(extra.negated(), np.full(len(extra.arms), 0.3))
    assert beliefs(model) == pytest.approx(before, abs=1e-6)


def test_weights_are_relative_to_the_scale_and_can_be_taken_away(name):
    plain, weighted = new_model(name), new_model(name)
    observe(plain, [0.2, 0.25, 0.22], count=300)
    observe(weighted, [0.2, 0.25, 0.22], count=300, weight=8)
    assert beliefs(weighted, exposure=Exposure(scale=1 / 8)) == pytest.approx(beliefs(plain))
    weighted.rescale(1 / 2)
    assert beliefs(weighted, exposure=Exposure(scale=1 / 4)) == pytest.approx(beliefs(plain))
    weighted.rescale(None)
    assert beliefs(weighted) == pytest.approx(beliefs(plain))


def test_silent_trials_lower_the_mean_and_a_small_share_widens_the_posterior(name):
    model = new_model(name)
    observe(model, [0.3, 0.2, 0.2], count=3000)
    means, probabilities = beliefs(model)
    silent = np.array([[1000.0, 0, 0], [0, 0, 0]])
    assert beliefs(model, exposure=Exposure(silent=silent))[0] == pytest.approx(
        means * [0.5, 1, 1], rel=0.02
    )
    doubted = beliefs(model, exposure=Exposure(share=np.full((2, 3), 0.02)))[1]
    assert 0.4 < doubted[0] < 0.9 < probabilities[0]


def test_a_segment_learns_by_itself_and_counts_in_the_whole(name):
    model = new_model(name)
    observe(model, [0.5, 0.1, 0.1], count=9000)
    assert beliefs(model, segment=1)[1].argmax() == 0
    observe(model, [0.1, 0.1, 0.5], count=3000, segment=1)
    assert (beliefs(model, segment=1)[1].argmax(), beliefs(model)[1].argmax()) == (2, 0)
    assert model.posterior(0, Exposure(), PRIORS).trials == pytest.approx([4000] * 3)


@pytest.mark.parametrize("whole", [False, True])
def test_its_cells_are_all_of_its_state(name, whole):
    model, changes = new_model(name), []
    for seed in range(3):
        observe(model, [0.2, 0.25, 0.22], count=100, segment=seed % 2, seed=seed)
        changes = [] if whole else changes
        model.save(Journal(changes, "home", whole))
    cells = replay(changes)["home"]
    assert all(cell.startswith("model") for cell in cells)
    for segment in (0, 1):
        assert beliefs(new_model(name, cells), segment) == pytest.approx(beliefs(model, segment))


def test_a_cleared_arm_starts_afresh(name):
    model = new_model(name)
    observe(model, [0.2, 0.9, 0.2])
    model.clear_arms([1])
    assert model.posterior(0, Exposure(), PRIORS).trials[1] == 0


def test_it_learns_through_the_engine_and_a_restart(name):
    bench = Bench(model=name, feedback="implicit")
    bench.send(*(impression(n, "abc"[n % 3]) for n in range(900)))
    bench.send(*(reward(n) for n in range(900) if n % 3 == 1 or n % 10 == 0))
    bench.restart()
    bench.wait(HOUR)
    assert bench.counts() == {"a": (300, 30, 270), "b": (300, 300, 0), "c": (300, 30, 270)}
    assert {each["arm"] for each in bench.ask(100)} == {"b"}
