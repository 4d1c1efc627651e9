import orjson
import pytest
from click.testing import CliRunner
from rich.cells import cell_len
from rich.console import Console

from tests.support.engines import DAY, SECOND, Bench, impression, reward, totals
from tests.support.simulated import SimulatedDeployment
from tests.support.views import ODD_NAMES, catalogue, view
from thompson_agent.analysis.summary import Summary
from thompson_agent.cli import main
from thompson_agent.core.printable import printable
from thompson_agent.monitoring import report
from thompson_agent.snapshots.cells import replay
from thompson_agent.snapshots.files import write_snapshot


@pytest.fixture
def status(tmp_path):
    def status(bench, *options, charset="utf-8"):
        write_snapshot(tmp_path / "state", replay(bench.log))
        return CliRunner(charset).invoke(
            main, ["status", "--state", str(tmp_path / "state"), *options]
        )

    return status


@pytest.fixture
def bench():
    bench = Bench()
    bench.send(totals("a", 7, 100), totals("b", 30, 100, segment="de"), impression("1", "a"))
    bench.send({"type": "arms", "retire": ["c"]})
    return bench


def test_the_gain_covers_only_the_segments_in_which_arms_ran_side_by_side(status, bench):
    bench.send(totals("b", 60, 200))
    whole = orjson.loads(status(bench, "--json").stdout)["experiments"][0]
    assert whole["gain_lower"] < whole["estimated_gain"] < whole["gain_upper"]
    assert whole["gain_coverage"] == 0.75
    assert "on 75% of the pulls" in " ".join(status(bench).stdout.split())


def test_json_has_the_contracts_fields_for_each_segment(status, bench):
    whole, german = orjson.loads(status(bench, "--json").stdout)["experiments"]
    assert (whole["experiment"], whole["segment"], whole["pending"]) == ("home", None, 1)
    assert (whole["leader"], german["segment"]) == ("b", "de")
    assert (whole["winner"], whole["fallbacks"], whole["unattributed_rewards"]) == (None, 0, 0)
    assert (whole["estimated_gain"], whole["gain_lower"], whole["gain_coverage"]) == (0, None, 0)
    fields = ("arm", "active", "pulls", "successes", "failures")
    assert [tuple(arm[field] for field in fields) for arm in whole["arms"]] == [
        (arm, arm != "c", *counts) for arm, counts in bench.counts().items()
    ]
    a, b, c = whole["arms"]
    assert (a["successes"], a["failures"], a["mean"]) == (7, 93, pytest.approx(8 / 102))
    assert b["probability_best"] > 0.999 and c["probability_best"] == 0
    assert [arm["successes"] for arm in german["arms"]] == [0, 30, 0]


def test_the_table_leads_with_the_leader(status, bench):
    lines = status(bench).stdout.splitlines()
    assert lines[0] == "home: b looks best so far, but is not proven better."
    assert [line.split()[0] for line in lines[3:6]] == ["b", "a", "c"]
    assert lines[3].split()[2:5] == ["30", "70", "30.4%"] and "(retired)" in lines[5]
    assert lines[-1].split()[0] == "de"
    assert status(bench, "--segment", "de").stdout.startswith("home / de: ")


def test_revenue_is_shown_in_its_own_units_beside_what_taught_nothing(status):
    bench = Bench(model="value")
    bench.send(*({"arm": "a", "reward": 80 * (n % 2)} for n in range(1000)))
    bench.send(impression("1", "b", unit="u", fallback=True), {"unit": "v", "reward": 5})
    text = status(bench).stdout
    row = next(line.split() for line in text.splitlines() if line.startswith(" a "))
    shown = [float(each) for each in (row[4], *row[5].split("–"))]
    assert shown == pytest.approx([40, 37.5, 42.5], abs=0.2) and "reward's own units" in text
    assert "1 fallback impression; 1 unattributed reward" in text


def test_an_arm_with_pulls_and_no_feedback_shows(status, bench):
    bench.send({"type": "arms", "add": ["mute"]})
    bench.ask(25, eligible=["mute"])
    text = status(bench).stdout
    assert "mute (no feedback)" in text and "Warning: Pulled, but no feedback: mute." in text
    whole = orjson.loads(status(bench, "--json").stdout)["experiments"][0]
    assert whole["arms_without_feedback"] == ["mute"]


@pytest.mark.parametrize(("longest", "cut_off"), [(20, False), (100, True)])
def test_the_delay_shows_with_a_warning_if_the_window_is_short(status, longest, cut_off):
    bench = Bench(feedback="implicit", window="100s")
    bench.send(*(impression(str(number)) for number in range(2000)))
    for second in range(longest):
        bench.wait(SECOND - 1)
        bench.send(*(reward(str(number)) for number in range(second, 1000, longest)))
    bench.wait(200 * SECOND)
    text = status(bench).stdout
    assert "Delay    half within" in text and ("seems to cut off" in text) == cut_off
    delay = orjson.loads(status(bench, "--json").stdout)["experiments"][0]["delay"]
    assert delay["median"] == pytest.approx(longest / 2, rel=0.15)


def test_period_effects_position_weights_and_a_stall_show(status):
    bench = Bench(position_weights=[1, 0.5])
    for successes in (100, 300):
        bench.send(totals("a", successes, 5000), totals("b", successes, 5000))
        bench.wait(DAY)
    bench.send(*(impression(number, position=2) for number in range(100)))
    bench.wait(DAY)
    text = status(bench).stdout
    assert "Trend    rates ×0.50 from 2026-01-01 00:00, ×1.50 from 2026-01-02 00:00 UTC" in text
    assert "Slates   ×1.00, ×0.50 for positions 1 to 2 (given)" in text
    assert "Warning: Feedback has stopped: no rewards for 2.0 d" in text
    (whole,) = orjson.loads(status(bench, "--json").stdout)["experiments"]
    assert [each["effect"] for each in whole["period_effects"]] == pytest.approx([0.5, 1.5])
    assert (whole["trend"], whole["position_weights"]) == ("shared", [1, 0.5])
    assert whole["feedback_stopped"] == 2 * 86_400


def test_odd_names_stay_text(status):
    bench = Bench(arms=ODD_NAMES)
    text = status(bench).stdout
    assert all(printable(name) in text for name in ODD_NAMES)
    assert r"\u65e5\u672c" in status(bench, charset="cp1252").stdout
    assert all(line.isprintable() for line in text.splitlines())
    (whole,) = orjson.loads(status(bench, "--json").stdout)["experiments"]
    assert tuple(arm["arm"] for arm in whole["arms"]) == ODD_NAMES


def test_a_thousand_arms_fit_a_screen_or_two_unless_all_are_asked_for(status):
    bench = Bench(arms=list(catalogue(1000)))
    bench.send(*(totals(arm, won, pulls) for arm, (pulls, won, _) in catalogue(1000).items()))
    text = status(bench).stdout
    assert len(text.splitlines()) < 55 and "960 more arms" in text
    assert text.splitlines()[3].split()[0] == "item-999"
    assert status(Bench(arms=list(catalogue(60))), "--all").stdout.count(" item-") == 60


def test_many_experiments_get_a_line_each(status, bench):
    bench.send(*({"type": "arms", "experiment": f"e{n}", "add": ["x", "y"]} for n in range(30)))
    assert len(status(bench).stdout.splitlines()) == 34
    assert status(bench, "--experiment", "e7").stdout.startswith("e7: No feedback yet.")


def test_a_narrow_terminal_cuts_nothing_off():
    console = Console(width=60)
    with console.capture() as capture:
        for part in report.as_text([Summary(view({"日本語" * 9: (7 * 10**14, 0, 0)}))], False):
            console.print(part)
    assert max(map(cell_len, capture.get().splitlines())) <= 60 and "…" not in capture.get()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--experiment", "hom"], "no experiment 'hom'; the nearest known name is 'home'"),
        (["--segment", "DE"], "no segment 'DE'; the nearest known name is 'de'"),
        (["--config", "agent.toml"], "either --config or --state"),
        (["--state", "missing"], "cannot read the snapshot missing"),
        (["--state", __file__], "cannot open the snapshot"),
    ],
)
def test_mistakes_get_one_message(status, bench, options, message):
    result = status(bench, *options)
    assert result.exit_code in (1, 2) and message in result.stderr


def test_kafka_is_read_with_no_agent_running(tmp_path):
    home = {"home": {"arms": ["a", "b"], "decide": "on_request"}}
    with SimulatedDeployment(tmp_path, home) as deployment:
        assert "no agent has run" in deployment.command("status", "--json", code=1).stderr
        agent = deployment.start()
        deployment.send({"experiment": "home"} | totals("b", 3, 10))
        deployment.settle()
        agent.stop()
        (whole,) = orjson.loads(deployment.command("status", "--json").stdout)["experiments"]
    assert [(arm["successes"], arm["failures"]) for arm in whole["arms"]] == [(0, 0), (3, 7)]
