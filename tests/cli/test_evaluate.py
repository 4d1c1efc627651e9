import json
import random
import subprocess
import time
from pathlib import Path

import pytest
from click.testing import CliRunner

from tests.support.agents import PRODUCT, Deployment
from tests.support.clients import until
from tests.support.engines import DAY, MINUTE, START, identify
from thompson_agent.cli import main
from thompson_agent.offline.evaluation import collector

DATA = Path(__file__).parents[3] / "shared/data"
ROWS = "arm,probability,reward\na,0.8,1\na,0.8,0\na,0.8,0\na,0.8,1\nb,0.2,1\n"


def run(*arguments, exit_code=0, **options):
    command = ["evaluate", *map(str, arguments)]
    result = CliRunner().invoke(main, command, catch_exceptions=False, **options)
    assert result.exit_code == exit_code, result.output
    return result


def report(*arguments):
    (only,) = json.loads(run("--json", *arguments).stdout)["experiments"]
    return only


def joined(work, events, *options, **settings):
    """How many decisions count, the sum of their rewards, and how much is left out."""
    work.configure(**settings)
    found = report("--config", work.config, work.write("log.jsonl", events), *options)
    count = round(found["logged"]["size"])
    return count, pytest.approx(count * found["logged"]["value"]), sum(found["left_out"].values())


def decision(name, minute=0, **fields):
    stamp = START + minute * MINUTE
    shown = {"decision_id": name, "arm": "a", "probability": 0.5, "timestamp": stamp}
    return {"type": "decision"} | shown | fields


def reward(name, value, minute=1, **fields):
    return {"decision_id": name, "reward": value, "timestamp": START + minute * MINUTE} | fields


@pytest.mark.skipif(not DATA.exists(), reason="needs the Open Bandit sample in ../shared/data")
@pytest.mark.parametrize(
    ("name", "logged", "ips", "snips"),
    [("bts", 0.0069, 0.0030086, 0.0031894), ("random", 0.0046, 0.0046, 0.0046)],
)
def test_the_open_bandit_logs(name, logged, ips, snips):
    columns = ("arm=item_id", "reward=click", "probability=propensity_score")
    found = report(DATA / f"obd-men-{name}.csv", *(f"--column={each}" for each in columns))
    (uniform,) = found["policies"]
    assert (found["arms"], found["logged"]["size"]) == (34, 10_000)
    estimates = [each["value"] for each in (found["logged"], uniform["ips"], uniform["snips"])]
    assert estimates == pytest.approx([logged, ips, snips], abs=5e-8)
    assert uniform["snips"]["low"] < 0.0046 < uniform["snips"]["high"]


def test_each_kind_of_policy(work):
    lines = zip(ROWS.splitlines(), ["New Odds", 1, 0, 0, 0.5, 0.1], strict=True)
    log = work.write("log.csv", "".join(f"{row},{odds}\n" for row, odds in lines))
    policies = ["uniform", "each", "a=0.8, b=0.2", "column:New Odds"]
    found = report(log, *(f"--policy={each}" for each in policies))["policies"]
    assert {each["policy"]: each["ips"]["value"] for each in found} == pytest.approx(
        {"uniform": 0.75, "always:a": 0.5, "always:b": 1, policies[2]: 0.6, policies[3]: 0.475}
    )


def test_the_table_from_standard_input():
    done = subprocess.run([*PRODUCT, "evaluate", "-"], input=ROWS, capture_output=True, text=True)
    rows = [line.split() for line in done.stdout.splitlines()]
    assert done.stdout.startswith("log: 5 decisions among 2 arms"), done.stderr
    assert rows[3][:3] == ["as", "logged", "0.6"]
    assert rows[4][:3] == ["uniform", "IPS", "0.75"]
    assert "worth only 3 of" in done.stdout


def test_names_stay_text(work):
    log = work.write("log.csv", ROWS.replace("b,", "[b]\x1b,"))
    assert "always:[b]\\x1b " in run(log, "--policy=each").stdout


def test_false_probabilities_bring_a_warning(work):
    log = work.write("log.csv", ROWS.replace("0.8", "0.1"))
    assert "the weights average 4.5, not 1" in run(log).stdout


def test_estimates_are_in_the_rewards_units(work):
    log = work.write("log.csv", "arm;probability;reward\na;0,5;4,5\nb;50%;1,5\n")
    found = report(log, "--reward-range", 1, 5, "--policy", "always:a")
    assert (found["logged"]["value"], found["policies"][0]["snips"]["value"]) == (3, 4.5)


def test_a_foreign_log_of_views_and_one_of_clicks(work):
    views = work.write("views.csv", "id,item,p\n1,a,0.5\n2,b,0.5\n3,a,0.5\n4,b,0.5\n")
    clicks = work.write("clicks.csv", "id,user\n3,x\n3,x\n")
    columns = (f"--column={each}" for each in ("decision_id=id", "arm=item", "probability=p"))
    found = report("--decisions", views, clicks, *columns, "--set=reward=1", "--implicit=1h")
    assert (found["logged"]["value"], found["logged"]["size"]) == (0.25, 4)


def test_explicit_feedback_leaves_silence_out(work):
    events = [reward("1", 1, minute=9999), decision("1"), decision("2"), decision("1")]
    events += [reward("unknown", 1), {"arm": "a", "reward": 1}, reward("2", 1, arm="b")]
    events += [{"arm": "a", "trials": 5, "successes": 1}, {"type": "request"}]
    assert joined(work, events) == (1, 1, 6)


def test_implicit_feedback_counts_closed_windows(work):
    events = [decision("on time"), decision("late"), decision("silent"), decision("open", 55)]
    events += [reward("on time", 1, 10), reward("late", 1, 11), reward("open", 1, 60)]
    assert joined(work, events, feedback="implicit") == (3, 1, 2)
    assert joined(work, events, "--close-windows", feedback="implicit") == (4, 2, 1)


@pytest.mark.parametrize(("combine", "total"), [("first", 0.7), ("max", 1.1), ("sum", 1.5)])
def test_several_rewards_combine(work, combine, total):
    events = [decision("1"), reward("1", 0.3, 2), *[reward("1", 0.2, event_id="e")] * 2]
    events += [decision("2"), reward("2", 0.5), reward("2", 0.8, 2)]
    assert joined(work, events, combine=combine)[:2] == (2, total)


def test_sums_and_silence_in_a_range_that_is_around_zero(work):
    events = [decision(name) for name in ("refunded", "silent", "kept")]
    events += [reward("refunded", 50), reward("refunded", -50, 2), reward("kept", 30)]
    settings = {"feedback": "implicit", "combine": "sum", "reward_range": [-100, 100]}
    assert joined(work, events, "--close-windows", **settings) == (3, 30, 0)


def test_a_reward_goes_to_a_decision_under_a_linked_id(work):
    events = [decision(1, unit="anon-1"), decision(2, unit="anon-2"), decision(3, unit="anon-3")]
    events += [reward(None, 1, unit="user-1"), reward(None, 1, unit="user-3")]
    events += [reward(None, 1, unit="user-2", previous_unit="anon-2")]
    events += [identify("user-1", "anon-1", timestamp=START - 2 * DAY)]
    options = "--close-windows", "--since=2026-01-01T00:00:00Z"
    assert joined(work, events, *options, feedback="implicit") == (3, 2, 1)


@pytest.mark.parametrize("has_config", [True, False])
def test_a_login_for_every_experiment_is_followed_with_or_without_a_config(work, has_config):
    events = [decision(1, unit="7"), decision(2, unit="8"), reward(None, 1, unit="user")]
    logins = work.write("logins.csv", "type,experiment,unit,Previous Unit\nidentify,*,user,7.0\n")
    options = ["--implicit=1h", "--close-windows", *["--config", work.config] * has_config]
    assert report(work.write("log.jsonl", events), logins, *options)["logged"]["value"] == 0.5


def test_a_reward_goes_to_its_units_latest_decision(work):
    views = "user,arm,p,timestamp\n" + "".join(
        f"{user},{arm},0.5,{START + minute * MINUTE}\n"
        for user, arm, minute in [("u", "b", 2), ("u", "a", 0), ("v", "a", 0), ("u", "a", 4)]
    )
    orders = f"user,timestamp\nu,{START + 3 * MINUTE}\nstranger,{START}\n"
    files = "--decisions", work.write("views", views), work.write("orders", orders)
    columns = "--column=unit=user", "--column=probability=p", "--set=reward=1"
    found = report(*files, *columns, "--implicit=1h", "--close-windows", "--policy=each")
    assert [each["snips"]["value"] for each in found["policies"]] == [0, 1]
    assert found["left_out"] == {"rewards of units with no decision before them": 1}


def test_rewards_that_echo_their_decision_are_not_decisions(work):
    echo = {"arm": "a", "probability": 0.5}
    events = [reward("1", 1, **echo), reward("lost", 1, **echo), decision("1"), decision("2")]
    assert joined(work, events, "--close-windows", feedback="implicit") == (2, 1, 1)


def test_a_period_and_a_segment(work):
    events = [decision(str(n), n, segment="ab"[n % 2]) for n in range(10)]
    events += [reward(str(n), n / 10, n) for n in range(10)]
    options = ("--since=2026-01-01 00:03:00", "--until=2026-01-01T00:07:00Z", "--segment=b")
    assert joined(work, events, *options) == (2, 0.8, 0)


def test_experiments_are_kept_apart(work):
    events = [decision("1"), reward("1", 1)]
    events += [each | {"experiment": "cart", "reward": 0} for each in events]
    log = work.write("log.jsonl", events)
    both = json.loads(run(log, "--json").stdout)["experiments"]
    assert [(each["experiment"], each["logged"]["value"]) for each in both] == [
        ("cart", 0),
        ("home", 1),
    ]
    assert report(log, "--experiment=home") == both[1]


def test_the_output_of_process_gives_the_engines_own_counts(work):
    work.configure(feedback="implicit")
    asked = [{"type": "request", "count": 200}, {"type": "request", "count": 50, "slate": 2}]
    result = work.apply([each | {"timestamp": START} for each in asked], "--allocations")
    made = [
        each for line in result.outputs for each in line.get("decisions", [line]) if "arm" in each
    ]
    rng = random.Random(0)
    clicks = [reward(rng.choice(made)["decision_id"], 1, 1 + n // 6) for n in range(90)]
    work.apply(clicks, "--close-windows", name="clicks")
    log = (work.write("decisions", result.stdout), work.folder / "clicks")
    found = report("--config", work.config, *log)
    won, lost = map(sum, zip(*work.counts().values(), strict=True))
    assert 40 < won < 60
    assert found["logged"]["size"] == won + lost == 300
    assert found["logged"]["value"] == pytest.approx(won / 300)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (ROWS + "b,,1", "", "line 7: probability is missing"),
        (ROWS + "b,0,1", "", "line 7: probability is 0; it must be a number above 0"),
        (ROWS + "b,1.5,1", "", "probability is 1.5"),
        (ROWS + "b,1e-200,1", "", "at least 1e-100"),
        (ROWS + "b,0.2,5", "", "--reward-range"),
        (ROWS + "b,0.2,", "", "line 7: reward is missing"),
        (ROWS + ",0.2,1", "", "line 7: arm"),
        ("arm,reward\na,1", "", "--column probability=NAME"),
        ('{"type":"impression","decision_id":"1","arm":"a"}', "", "probability is missing"),
        ('{"type":"decision","decision_id":"1","arm":"a","probability":0}', "", "probability is 0"),
        ('{"type":"slate","decisions":[1]}', "", "a list of objects"),
        ('{"type":"decision","decision_id":"1","arm":"a","probability":1}', "", "--implicit"),
        ('{"arm":', "", "broken JSON"),
        ("", "", "no decisions and no rewards"),
        ('{"experiment":"home","arm":"a","reward":1}', "--experiment=hone", "name is 'home'"),
        (ROWS, "--policy=always:bb", "played 'bb'; the nearest known name is 'b'"),
        (ROWS, "--policy=column:new", "new is missing"),
        (ROWS, "--segment=x", "leave none"),
    ],
)
def test_a_bad_log_names_the_cause(work, text, options, message):
    assert message in run(work.write("log", text), *options.split(), exit_code=1).stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "name the files"),
        ("log --policy=a=0.5,b=0.2", "add up to 0.7"),
        ("log --policy=best", "none of uniform"),
        ("log --confidence=95", "not from 0.5"),
        ("log --since=yesterday", "not a time"),
        ("log --implicit=10", "not a duration"),
        ("log --reward-range 1 1", "rising"),
        ("log --topic=clicks", "reads no 'clicks'"),
    ],
)
def test_bad_options_name_the_cause(options, message):
    assert message in run(*options.split(), exit_code=2).stderr


def test_bad_records_can_be_skipped_but_are_counted(work):
    result = run(work.write("log.csv", ROWS + "b,0,1\nb,0.2,7\n"), "--skip-invalid")
    assert result.stdout.startswith("log: 5 decisions")
    assert "Left out: 1 " in result.stdout
    assert "Bad records: 1, first at" in result.stderr


def test_a_log_that_is_too_long_is_refused(work, monkeypatch):
    monkeypatch.setattr(collector, "MOST_RECORDS", 4)
    assert "more than 4 decisions" in run(work.write("log.csv", ROWS), exit_code=1).stderr


def test_records_before_since_are_not_held(work, monkeypatch):
    monkeypatch.setattr(collector, "MOST_RECORDS", 2)
    events = [decision("old", -61), reward("old", 1, -61), decision("new"), reward("new", 1, -1)]
    assert joined(work, events, f"--since={START}") == (1, 1, 0)


def test_a_dump_of_a_mapped_topic(work):
    work.config.write_text(
        """[experiments.home]
        arms = ["a"]
        feedback = "implicit"
        inputs = [
          {topic = "web", type = "impression", where = {kind = "view"}, fields = {arm = "item.id"}},
          {topic = "web", where = {kind = "click"}, values = {reward = 1}},
        ]"""
    )
    view = {"kind": "view", "item": {"id": "a"}, "probability": 1, "type": "decision"}
    events = [view | {"decision_id": n} for n in range(4)] + [{"kind": "click", "decision_id": 2}]
    found = report("--config", work.config, "--topic=web", work.write("web.jsonl", events))
    assert (found["logged"]["value"], found["logged"]["size"]) == (0.25, 4)


def test_the_topics_of_a_real_agent(tmp_path, broker, prefix):
    home = {"arms": ["a", "b"], "decide": "on_request"}
    with Deployment(tmp_path, broker.bootstrap, prefix, {"home": home}) as agents:
        config = ("--config", agents.config_path)
        assert "does not exist" in run(*config, exit_code=1).stderr
        agents.start()
        agents.send({"experiment": "home", "count": 100}, topic="requests")
        with agents.follow() as decisions:
            made = decisions.events(100)
        made.append(decision("mine", type="impression", experiment="home", timestamp=time.time()))
        answers = [each | {"type": "reward", "reward": each["arm"] == "a"} for each in made]
        agents.send(made[-1], answers[:50], *answers[49:], None, b"broken")
        until(lambda: sum(sum(each[1:]) for each in agents.counts().values()) == 101)

        for client in ("kafka-python", "librdkafka"):
            result = run(
                *config, "--json", "--policy=each", env={"THOMPSON_AGENT_KAFKA__CLIENT": client}
            )
            (found,) = json.loads(result.stdout)["experiments"]
            assert found["logged"]["value"] == pytest.approx(agents.counts()["a"][1] / 101)
            assert [each["snips"]["value"] for each in found["policies"]] == pytest.approx([1, 0])
            assert list(found["left_out"].values()) == [1]
            assert "Bad records: 1, " in result.stderr


def test_revenue_is_estimated_in_its_own_units(work):
    events = [decision("1"), decision("2"), reward("1", 250.5), reward("2", -30)]
    assert joined(work, events, model="value") == (2, 220.5, 0)
    assert joined(work, events, model="value", reward_range=[0, 100], clip=True) == (2, 100, 0)
