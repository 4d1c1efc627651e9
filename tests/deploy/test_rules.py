import re

import pytest

from tests.support.programs import program
from thompson_agent.analysis.checks import CHECKS, FALLBACKS
from thompson_agent.monitoring.metrics import Metric
from thompson_agent.serve.metrics import ServeMetric


@pytest.fixture
def alerts(read):
    groups = read("prometheus/alerts.yml")["groups"]
    return [rule["alert"] for group in groups for rule in group["rules"]]


def test_promtool_accepts_the_config_and_passes_the_rules(deploy, run):
    run(program("promtool"), "check", "config", deploy / "prometheus/prometheus.yml")
    run(program("promtool"), "test", "rules", deploy / "prometheus/alerts.test.yml")


def test_each_alert_has_a_case_that_fires_and_one_that_does_not(alerts, read):
    tests = read("prometheus/alerts.test.yml")["tests"]
    cases = [case for test in tests for case in test.get("alert_rule_test", ())]
    assert {(case["alertname"], "exp_alerts" in case) for case in cases} == {
        (alert, fires) for alert in alerts for fires in (True, False)
    }


def test_each_alert_has_its_section_in_the_docs(alerts, deploy):
    page = (deploy.parent / "docs/alerts.md").read_text()
    assert re.findall(r"^### (\w+)$", page, re.MULTILINE) == alerts


def test_each_check_has_its_row_in_the_docs(deploy):
    page = (deploy.parent / "docs/monitoring.md").read_text()
    section = page.split("## Checks on the data")[1].split("\n## ")[0]
    assert re.findall(r"^\| `(\w+)`", section, re.MULTILINE)[1:] == [row.kind for row in CHECKS]


def test_each_check_has_one_alert(deploy):
    """The general alert leaves out just the checks that have one of their own."""
    rules = (deploy / "prometheus/alerts.yml").read_text()
    left_out = "|".join(re.findall(r'kind!~"(.*?)"', rules)).split("|")
    gauges = {
        "arm_without_feedback": Metric.ARMS_WITHOUT_FEEDBACK,
        "feedback_stopped": Metric.FEEDBACK_STOPPED,
        "window_cut_off": Metric.WINDOW_CUT_OFF,
    }
    own = re.findall(r'kind="(\w+)"', rules)
    own += [kind for kind, gauge in gauges.items() if gauge.series in rules]
    assert sorted(left_out) == sorted(own)
    assert set(own) <= {row.kind for row in (*CHECKS, FALLBACKS)}


@pytest.mark.parametrize(
    "name",
    [
        "prometheus/records.yml",
        "prometheus/alerts.yml",
        "grafana/dashboard.json",
        "../docs/monitoring.md",
        "../docs/alerts.md",
        "../docs/serve.md",
    ],
)
def test_only_series_that_exist_are_named(name, deploy, read):
    (records,) = read("prometheus/records.yml")["groups"]
    known = {rule["record"] for rule in records["rules"]} | {metric.series for metric in Metric}
    known |= {f"{metric.series}_bucket" for metric in Metric if metric.kind == "histogram"}
    known |= {metric.series for metric in ServeMetric}
    named = set(re.findall(r"(?:\b[a-z]+:)?\bbandit_[\w:]+", (deploy / name).read_text()))
    assert named and named <= known
