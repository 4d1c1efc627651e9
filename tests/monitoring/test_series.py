import numpy as np
import pytest

from tests.support.scraping import Scrape
from tests.support.views import catalogue, segment, view
from thompson_agent.config.root import Config
from thompson_agent.monitoring import collector, series
from thompson_agent.monitoring.metrics import OTHER
from thompson_agent.monitoring.monitor import Monitor


class Agent:
    """A collector without HTTP."""

    def __init__(self, **http):
        self._monitor = Monitor(Config(http=http))
        self._collector = collector.Collector(self._monitor)

    def scrape(self, *views):
        self._monitor.views = {each.name: each for each in views}
        return Scrape(self._collector.scrape())


def test_the_contracts_metrics_hold_the_counts():
    arms = {"a": (3, 0, 0), "b": (1, 1, 0), "old": (9, 9, 0)}
    found = Agent().scrape(view(arms, retired=["old"], expected_regret=0.5))
    assert found.by("arm", "pulls_total") == {"a": 3, "b": 1, "old": 9}
    assert found.by("arm", "posterior_successes") == {"a": 0, "b": 1, "old": 9}
    assert found.by("arm", "posterior_failures") == {"a": 0, "b": 0, "old": 0}
    assert found.by("arm", "posterior_mean") == pytest.approx(
        {"a": 1 / 2, "b": 2 / 3, "old": 10 / 11}
    )
    assert found.by("arm", "probability_best") == pytest.approx(
        {"a": 1 / 3, "b": 2 / 3, "old": 0}, abs=1e-4
    )
    assert found.one("posterior_upper", arm="b") == pytest.approx(0.975**0.5)
    assert found.one("expected_regret_total") == 0.5
    assert b"true_regret" not in found.body


def test_ten_thousand_arms_make_few_series_whose_sums_are_whole():
    arms = catalogue(10_000)
    found = Agent().scrape(view(arms))
    assert len({each.labels["arm"] for each in found.samples if "arm" in each.labels}) == 51
    names = ("pulls_total", "posterior_successes", "posterior_failures")
    sums = [sum(found.by("arm", name).values()) for name in names]
    assert sums == np.sum(list(arms.values()), axis=0).tolist()
    best = found.by("arm", "probability_best")
    assert best["item-9999"] > 0.99 and sum(best.values()) == pytest.approx(1)


def test_no_counter_falls_as_arms_overtake_come_and_go_and_agents_change():
    rng = np.random.default_rng(1)
    pulls, forgotten, last, seen = dict.fromkeys(map(str, range(30)), 0), 0, {}, set()
    for step in range(60):
        for arm in rng.choice(list(pulls), 10):
            pulls[arm] += int(rng.integers(1, 5 + step))
        if step % 3 == 0:
            forgotten += pulls.pop(rng.choice(list(pulls)))
            pulls[f"new-{step}"] = 0
        arms = {str(arm): (count, 0, 0) for arm, count in pulls.items()}
        found = Agent(max_arm_series=5).scrape(view(arms, forgotten_pulls=forgotten))
        counters = found.by("arm", "pulls_total")
        assert len(counters) == 6
        assert all(value >= last.get(arm, 0) for arm, value in counters.items())
        total = sum(pulls.values()) + forgotten
        assert sum(counters.values()) == total == found.one("experiment_pulls_total")
        last |= counters
        seen |= set(counters)
    assert len(seen) > 15


def test_gauges_go_to_a_new_favourite_and_not_to_retired_arms():
    arms = {"old": (900, 9, 891), "a": (50, 1, 49), "b": (40, 1, 39), "new": (5, 5, 0)}
    current = view(arms, retired=["old"], allocation=np.array([0, 0.01, 0.01, 0.98]))
    found = Agent(max_arm_series=2).scrape(current)
    assert set(found.by("arm", "probability_best")) == {"new", "a", OTHER}
    assert set(found.by("arm", "pulls_total")) == {"old", "a", OTHER}


def test_an_arm_named_like_the_rest_is_one_of_them():
    found = Agent().scrape(view({OTHER: (7, 0, 0), "a": (1, 0, 0)}, forgotten_pulls=2))
    assert found.one("pulls_total", arm=OTHER) == 9


def test_segments_are_capped_and_add_no_label_to_arms():
    parts = [segment([(size, 1, 3)], f"s{size}") for size in range(4, 104)]
    current = view({"a": (5350, 100, 300)}, segments=parts)
    found = Agent(max_segment_series=2).scrape(current)
    assert found.by("segment", "segment_pulls") == {"s103": 103, "s102": 102, OTHER: 5145}
    assert set(found.by("segment", "segment_mean_reward").values()) == {0.25}
    assert (found.one("segments"), found.one("pulls_total")) == (100, 5350)
    assert b"segment=" not in Agent(max_segment_series=0).scrape(current).body


def test_only_a_changed_view_is_computed_again(monkeypatch):
    computed, estimates = [], series.estimates

    def counting(summary, *rest):
        computed.append(summary.view.name)
        return estimates(summary, *rest)

    monkeypatch.setattr(series, "estimates", counting)
    agent, idle = Agent(), view({"a": (1, 0, 1)}, "idle")
    for pulls in (1, 2, 3):
        found = agent.scrape(idle, view({"a": (pulls, 0, 0)}, "busy"))
    assert computed == ["idle", "busy", "busy", "busy"]
    assert found.by("experiment", "pulls_total") == {"idle": 1, "busy": 3}


def test_short_of_time_counts_stay_current_and_estimates_take_turns(monkeypatch):
    monkeypatch.setattr(collector, "ESTIMATE_SECONDS", -1)
    agent = Agent()
    for turn in (1, 2, 3):
        found = agent.scrape(*(view({"a": (turn, 0, 0)}, name) for name in "xyz"))
        assert found.by("experiment", "pulls_total") == dict.fromkeys("xyz", turn)
        assert len(found.by("experiment", "probability_best")) == turn
        assert found.one("deferred_experiments") == 2
