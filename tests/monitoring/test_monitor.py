import gzip
import re
import socket
import subprocess
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from pydantic import ValidationError

from tests.support.programs import program
from tests.support.scraping import fetch, monitored, scrape
from tests.support.views import ODD_NAMES, catalogue, segment, view
from thompson_agent.config.http import HttpSettings, split_address
from thompson_agent.core.errors import ConfigError
from thompson_agent.core.refusals import Reason
from thompson_agent.core.tally import Outcome
from thompson_agent.engine.view import DelayView
from thompson_agent.monitoring import series
from thompson_agent.monitoring.metrics import Metric

HOME = view({"a": (10, 1, 9), "b": (30, 20, 5)})


@pytest.fixture(scope="module")
def everything():
    """A scrape after every kind of report."""
    odd = view(
        dict.fromkeys(ODD_NAMES, (9, 3, 4)),
        'x"\\y',
        true_regret=1.5,
        feedback_stopped=90.0,
        delay=DelayView(8, 80.0, 7.0, 20.0, 40.0, cut_off=True),
        segments=[segment([(2, 1, 1)] * len(ODD_NAMES), 'd"e\n')],
    )
    large = view(catalogue(200), settings={"baseline": "item-0"})
    with monitored(odd, large, view({}, "empty")) as (monitor, address):
        for _ in range(2):
            tally = Counter({("reward", Outcome.APPLIED): 5, ("reward", Outcome.REFUSED): 1})
            monitor.committed(0.02, tally, Counter({Reason.LATE: 1}), 3)
            monitor.lost("bandit.rewards", 40)
            monitor.rebalances += 1
        monitor.latency.observe(np.array([-3, 0.01, 0.2, 4000]))
        monitor.latency.observe(np.array([]))
        monitor.unread = {("bandit.rewards", 0): 12}
        monitor.last_snapshots = {4: (1_767_225_600.0, 2048, True)}
        monitor.restore_seconds = 1.25
        monitor.recoveries += 1
        monitor.reload_ok = False
        return scrape(address)


def test_reports_become_metrics(everything):
    one, by = everything.one, everything.by
    outcomes = {"applied": 10, "repeat": 0, "refused": 2, "skipped": 0, "unattributed": 0}
    assert by("outcome", "events_total", type="reward") == outcomes
    assert by("reason", "dead_letters_total") == dict.fromkeys(Reason, 0) | {"late": 2}
    assert by("partition", "consumer_lag_records") == {"0": 12}
    assert by("topic", "input_lost_records_total") == {"bandit.rewards": 80, "bandit.requests": 0}
    assert one("input_lost_timestamp_seconds", topic="bandit.rewards") > 0
    assert one("snapshot_timestamp_seconds", partition="4") == 1_767_225_600
    assert (one("snapshot_size_bytes"), one("snapshot_outdated")) == (2048, 1)
    assert (one("rebalances_total"), one("recoveries_total")) == (2, 1)
    assert (one("forwarded_events_total"), one("restore_duration_seconds")) == (6, 1.25)
    assert (one("config_reload_successful"), one("experiments")) == (0, 3)
    assert by("quantile", "reward_delay_seconds") == {"0.5": 7, "0.9": 20, "0.99": 40}
    assert one("window_cut_off", experiment='x"\\y') == 1
    assert by("experiment", "feedback_stopped") == {'x"\\y': 1, "home": 0, "empty": 0}


def test_histograms_include_their_bounds_and_take_no_negative_time(everything):
    buckets = everything.by("le", "decision_latency_seconds_bucket")
    assert [buckets[le] for le in ("0.005", "0.01", "0.25", "300.0", "+Inf")] == [1, 2, 3, 3, 4]
    assert everything.one("decision_latency_seconds_sum") == pytest.approx(4000.21)
    assert everything.one("commit_duration_seconds_count") == 2


def test_odd_names_stay_text(everything):
    assert set(everything.by("arm", "pulls_total", experiment='x"\\y')) == set(ODD_NAMES)
    assert everything.by("segment", "segment_mean_reward") == {'d"e\n': 0.5}


def test_promtool_finds_nothing(everything):
    command = [program("promtool"), "check", "metrics"]
    result = subprocess.run(command, input=everything.body, capture_output=True)
    assert (result.returncode, result.stdout + result.stderr) == (0, b"")


@pytest.mark.parametrize("metric", Metric, ids=lambda metric: metric.series)
def test_each_metric_is_exported_with_its_labels(everything, metric):
    name = metric.series + ("_count" if metric.kind in ("histogram", "summary") else "")
    labels = {frozenset(each.labels) for each in everything.samples if each.name == name}
    assert labels == {frozenset(metric.labels)}


def test_the_docs_list_exactly_the_metrics():
    page = (Path(__file__).parents[2] / "docs/monitoring.md").read_text()
    listed = re.findall(r"^\| `(bandit_\w+)` \| (\w+) \| ?(.*?) \| (.*) \|$", page, re.MULTILINE)
    assert listed == [
        (metric.series, metric.kind, ", ".join(metric.labels), metric.meaning) for metric in Metric
    ]


def test_readiness_gives_its_reason_and_needs_no_experiment():
    with monitored() as (monitor, address):
        assert fetch(address, "/healthz")[:2] == (200, b"ok\n")
        assert fetch(address, "/readyz")[:2] == (503, b"starting\n")
        monitor.ready(None)
        assert fetch(address, "/readyz").status == 200
        monitor.ready("no broker answers")
        assert fetch(address, "/readyz")[:2] == (503, b"no broker answers\n")
        assert fetch(address, "/healthz").status == 200
        assert scrape(address).one("ready") == 0


def test_a_stalled_loop_fails_both_probes_and_shows_no_counts():
    with monitored(HOME) as (monitor, address):
        monitor.ready(None)
        monitor.host = monitor.host._replace(monotonic=lambda: time.monotonic() + 61)
        for probe in ("/healthz", "/readyz"):
            answer = fetch(address, probe)
            assert answer.status == 503 and b"silent" in answer.body
        stalled = scrape(address)
        assert (stalled.one("healthy"), stalled.by("arm", "pulls_total")) == (0, {})
        monitor.beat()
        assert fetch(address, "/readyz").status == 200
        assert scrape(address).by("arm", "pulls_total") == {"a": 10, "b": 30}


def test_a_lost_experiment_leaves_the_metrics():
    with monitored(HOME) as (monitor, address):
        assert b'experiment="home"' in scrape(address).body
        monitor.publish({})
        assert b'experiment="home"' not in scrape(address).body


def test_stuck_scrapes_hold_up_neither_the_loop_nor_the_probes(monkeypatch):
    entered, released, counts = threading.Event(), threading.Event(), series.counts

    def stuck(*arguments):
        entered.set()
        released.wait(120)
        return counts(*arguments)

    monkeypatch.setattr(series, "counts", stuck)
    with monitored(HOME) as (monitor, address), ThreadPoolExecutor(20) as pool:
        scrapes = [pool.submit(fetch, address, "/metrics") for _ in range(20)]
        assert entered.wait(60)
        while sum(each.done() for each in scrapes) < 4:
            time.sleep(0.01)
        monitor.publish({"home": HOME})
        monitor.committed(0.1, Counter(), Counter(), 0)
        assert fetch(address, "/healthz").status == 200
        released.set()
        assert Counter(each.result().status for each in scrapes) == {200: 16, 503: 4}


def test_a_fault_in_one_answer_is_logged_and_the_next_one_works(monkeypatch, caplog):
    with monitored(HOME) as (_, address):
        with monkeypatch.context() as patch:
            patch.setattr(series, "estimates", lambda *_: 1 / 0)
            assert fetch(address, "/metrics").status == 500
        assert "ZeroDivisionError" in caplog.text
        assert scrape(address).one("probability_best", arm="b") > 0.99


def test_http_is_read_only_and_polite(capfd):
    with monitored(HOME) as (_, address):
        assert {fetch(address, "/", verb).status for verb in ("POST", "PUT", "DELETE")} == {405}
        missing = fetch(address, "/page.js")
        assert missing.status == 404 and b"/metrics" in missing.body
        assert fetch(address, "/healthz", "HEAD")[:2] == (200, b"")
        packed = fetch(address, "/metrics?x=1", headers={"Accept-Encoding": "gzip"})
        assert b"bandit_pulls_total" in gzip.decompress(packed.body)
        host, port = address.split(":")
        with socket.create_connection((host, int(port))) as confused:
            confused.sendall(b"\x16\x03\x01 not HTTP at all\r\n\r\n")
            assert b"400" in confused.makefile("rb").read()
    assert capfd.readouterr().err == ""


def test_a_taken_port_is_a_config_error_and_a_freed_one_is_not():
    with monitored() as (_, address):
        fetch(address, "/healthz")
        with (
            pytest.raises(ConfigError, match=f"cannot listen on {address}: Address already"),
            monitored(listen=address),
        ):
            pass
    with monitored(listen=address) as (_, again):
        assert again == address


def test_listen_is_loopback_unless_set():
    assert split_address(HttpSettings().listen) == ("127.0.0.1", 9464)
    assert split_address(HttpSettings(listen="[::1]:80").listen) == ("::1", 80)


@pytest.mark.parametrize(
    "listen", ["9464", ":9464", "host", "host:99999", "http://host:1", "::1:1"]
)
def test_a_bad_address_shows_a_good_one(listen):
    with pytest.raises(ValidationError, match="must be host:port"):
        HttpSettings(listen=listen)
