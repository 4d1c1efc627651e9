import csv
import gzip
import json
import os
import random
import resource
import signal
from collections import Counter
from pathlib import Path

import pytest

from tests.support.engines import DAY, HOUR, MINUTE, START, impression, reward
from tests.support.events import HOME
from thompson_agent.offline import sorting
from thompson_agent.offline.locks import locked
from thompson_agent.offline.readers import text

WIN = {"arm": "a", "reward": 1}
REQUEST = {"type": "request"}
LINE = json.dumps({"experiment": "home"} | WIN)
OPEN_BANDIT = Path(__file__).parents[3] / "shared/data/obd-men-random.csv"


@pytest.mark.skipif(not OPEN_BANDIT.exists(), reason="the Open Bandit sample is absent")
def test_a_real_log_gives_its_own_counts(work):
    work.configure(f"[experiments.men]\narms = {list(range(34))}\n")
    work.run(OPEN_BANDIT, "--experiment=men", "--column=arm=item_id", "--column=reward=click")
    with OPEN_BANDIT.open() as file:
        rows = Counter((row["item_id"], row["click"]) for row in csv.DictReader(file))
    counts = work.counts("men")
    assert counts == {arm: (rows[arm, "1"], rows[arm, "0"]) for arm, _ in rows}
    won, lost = map(sum, zip(*counts.values(), strict=True))
    assert (len(counts), won + lost, won) == (34, 10_000, 46)


@pytest.mark.parametrize(
    "content",
    [
        f"{LINE}\r\n\r\n{LINE}",
        f"{LINE}\r{LINE}\r".encode("utf-16"),
        gzip.compress(f"{LINE}\n{LINE}\n".encode(), mtime=0),
        f"[{LINE},{LINE}]",
        f"[{LINE},\n {LINE}]\n",
        f"[\n{LINE},\n{LINE}\n]\n",
        json.dumps([json.loads(LINE)] * 2, indent=2),
        (json.dumps(json.loads(LINE), indent=2) + "\n") * 2,
        "Experiment;Arm;Trials;Successes\nhome;a;2;2\n",
    ],
    ids=range(9),
)
def test_the_content_tells_the_format(work, content):
    work.apply(content, "--strict")
    assert work.counts() == {"a": (2, 0)}


@pytest.mark.parametrize("broken", ["oops, a line", "{", '{"arm": "a",', "[", '[{"arm": "a"},'])
def test_a_broken_line_does_not_take_the_next_ones_with_it(work, broken):
    result = work.apply(f"{broken}\n{LINE}\n{LINE}\n")
    assert "2 applied, 1 refused" in result.stderr


def test_columns_paths_and_fixed_values(work):
    options = ["--experiment=home", "--set=reward=1", "--column=segment="]
    work.apply('{"item": {"id": 7}, "segment": "x"}\n', *options, "--column=arm=item.id")
    work.apply("Item ID,segment\nb,x\n", *options, "--column=arm=Item ID")
    assert work.counts() == {"7": (1, 0), "b": (1, 0)}
    assert len(work.views()["home"].segments) == 1


def test_a_dump_of_a_mapped_topic(work):
    mapping = '{topic = "web", where = {page = 1}, fields = {arm = "itemId", reward = "won"}}'
    work.configure(f"{HOME}inputs = [{mapping}]\n")
    assert (
        "1 applied, 1 skipped"
        in work.apply("page,itemId,won\n1,b,0\n2,a,1\n", "--topic=web").stderr
    )
    assert work.counts() == {"b": (0, 1)}


def test_lists_in_cells(work):
    rows = 'type,eligible,count\nrequest,b|zz,3\nrequest,"[""a""]",1\n'
    assert [each["arm"] for each in work.apply(rows, "--experiment=home").outputs] == [*"bbba"]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("item,reward\na,1\n", [], "with --experiment NAME --column arm=COLUMN"),
        ("item_id,reward\na,1\n", ["--column=arm=item"], "nearest known name is 'item_id'"),
        ("experiment,arm,reward,timestamp\nhome,a,1,46023.5\n", [], "line 2: timestamp is 46023.5"),
        (b"PK\x03\x04", [], "is a workbook"),
        ([WIN], ["missing.csv"], "cannot read missing.csv"),
    ],
)
def test_a_file_that_cannot_be_read_changes_nothing(work, content, options, message):
    assert message in work.run(work.write("log", content), *options, exit_code=1).stderr
    assert not work.state.exists()


def test_refused_events_are_summed_up_kept_and_can_be_applied_later(work):
    refused = work.folder / "refused.jsonl"
    rows = "arm,reward,event_id\na,1,\nzz,1,\na,0,5,x\nb,1,1.2E+17\nzz,0,\n"
    result = work.apply(rows, "--experiment=home", "--dead-letters", refused, name="log.csv")
    assert "1 applied, 4 refused" in result.stderr
    assert f"2 unknown_arm, first at {work.folder}/log.csv, line 3" in result.stderr
    letters = {each["line"]: each for each in map(json.loads, refused.read_text().splitlines())}
    reasons = {line: each["reason"] for line, each in letters.items()}
    assert reasons == {3: "unknown_arm", 4: "unreadable", 5: "invalid", 6: "unknown_arm"}
    work.apply([{"type": "arms", "add": ["zz"]}])
    work.apply("\n".join(each["value"] for each in letters.values()))
    assert work.counts() == {"a": (1, 0), "zz": (1, 1)}


def test_strict_applies_all_or_nothing(work):
    assert len(work.apply([WIN, REQUEST], "--strict").outputs) == 1
    before = work.state.read_bytes()
    result = work.run(
        work.write("bad", [WIN, REQUEST, WIN | {"arm": "z"}]), "--strict", exit_code=1
    )
    assert not result.outputs
    assert work.state.read_bytes() == before


def test_a_file_counts_once_under_any_name(work):
    first, copy = work.write("first", [WIN]), work.write("copy", [WIN])
    assert "copy has been applied already" in work.run(first, copy).stderr
    assert "first has been applied already" in work.run(first).stderr
    assert work.counts() == {"a": (1, 0)}
    work.run(first, "--again")
    assert work.counts() == {"a": (2, 0)}


def test_only_the_new_lines_of_a_grown_file_count(work):
    rows = "experiment,arm,reward\nhome,a,1\n"
    work.apply(rows)
    assert "up to line 2" in work.apply(rows + "home,b,0\n").stderr
    work.apply(rows + "home,b,0\nhome,b,1\n")
    assert work.counts() == {"a": (1, 0), "b": (1, 1)}


def test_a_file_that_was_refused_whole_can_be_given_again(work):
    rows = "experiment,item,name,reward\nhome,a,Apple,1\n"
    work.apply(rows, "--column=arm=name")
    work.apply(rows, "--column=arm=item")
    assert work.counts() == {"a": (1, 0)}


def views_and_clicks(count):
    views = [impression(f"d{n}", timestamp=START + n * HOUR) for n in range(count)]
    clicks = [reward(f"d{n}", timestamp=START + n * HOUR + MINUTE) for n in range(0, count, 2)]
    return views, clicks


@pytest.fixture
def little_memory(monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 1000)
    monkeypatch.setattr(sorting, "RUN_EVENTS", 10)


def test_files_are_merged_by_time(work, little_memory):
    work.configure(feedback="implicit", grace="1m")
    views, clicks = views_and_clicks(60)
    views.insert(9, WIN | {"arm": "b", "timestamp": START + 4000 * DAY})
    result = work.run(work.write("clicks", clicks), work.write("views", views))
    assert "still open: 1" in result.stderr
    assert work.counts() == {"a": (30, 29), "b": (1, 0)}
    work.apply([], "--close-windows")
    assert work.counts() == {"a": (30, 30), "b": (1, 0)}


@pytest.mark.parametrize("order", ["views first", "clicks first", "shuffled"])
def test_disorder_within_a_file_loses_nothing(work, little_memory, order):
    work.configure(feedback="implicit", grace="1m")
    views, clicks = views_and_clicks(60)
    events = clicks + views if order == "clicks first" else views + clicks
    if order == "shuffled":
        random.Random(0).shuffle(events)
    assert "still open: 1" in work.apply(events, "--strict").stderr
    assert work.counts() == {"a": (30, 29)}


def test_disorder_within_a_burst_on_a_pipe_loses_nothing(work):
    work.configure(feedback="implicit", grace="1m")
    views, clicks = views_and_clicks(60)
    with work.start("--close-windows", "--strict") as child:
        child.communicate(work.write("log", views + clicks).read_bytes())
    assert work.counts() == {"a": (30, 30)}


def test_a_file_without_timestamps_keeps_its_place_and_takes_the_logs_time(work, little_memory):
    files = [
        [REQUEST | {"request_id": "first"}] + [WIN] * 30,
        [REQUEST | {"request_id": "second", "timestamp": START}],
        [REQUEST | {"request_id": "third"}],
    ]
    made = work.run(*(work.write(str(n), each) for n, each in enumerate(files))).outputs
    assert [(each["request_id"], each["timestamp"]) for each in made] == [
        (name, START) for name in ("first", "second", "third")
    ]


def test_a_timestamp_days_ahead_spoils_no_later_run(work):
    work.configure(feedback="implicit")
    times = [START, START + 9 * DAY, START + 1, START + 2]
    work.apply([impression(f"d{n}", timestamp=time) for n, time in enumerate(times)])
    later = [reward("d0", timestamp=START + MINUTE), impression("e", "b", timestamp=START + MINUTE)]
    work.apply([*later, WIN | {"arm": "7", "timestamp": START + HOUR}], "--strict")
    assert work.counts() == {"a": (1, 3), "b": (0, 1), "7": (1, 0)}


def test_new_arms_stay_ahead_of_an_older_log_that_follows_them(work):
    added = {"type": "arms", "add": ["new"], "timestamp": START + DAY}
    work.apply([added, {"arm": "new", "reward": 1, "timestamp": START}], "--strict")
    assert work.counts() == {"new": (1, 0)}


def test_input_that_time_has_passed_gets_a_warning(work):
    work.configure(feedback="implicit", grace="1m")
    views, clicks = views_and_clicks(6)
    work.apply(views)
    assert "files of one period in one run" in work.apply(clicks).stderr


def test_a_click_stamped_years_ahead_is_late_and_closes_no_window(work):
    work.configure(feedback="implicit")
    events = [impression(name, timestamp=START) for name in "xy"]
    errors = work.apply([*events, reward("x", timestamp=START + 4000 * DAY)]).stderr
    assert "1 late" in errors
    assert "still open: 2" in errors


def test_decisions_bear_the_time_of_their_request(work):
    times = [START, START + 1, START + DAY, START + 400 * DAY, START + 401 * DAY]
    result = work.apply([REQUEST | {"timestamp": time - 2000 * DAY} for time in times])
    assert [each["timestamp"] + 2000 * DAY for each in result.outputs] == times


def test_the_loop_opens_with_in_flight_and_each_reward_earns_a_decision(work):
    work.configure(decide="on_reward", in_flight=3)
    assert [each["type"] for each in work.apply([WIN, WIN]).outputs] == ["decision"] * 5


def test_a_request_is_answered_before_later_rewards_are_learned(work):
    before, after = work.apply(
        [REQUEST, {"arm": "a", "trials": 900, "successes": 900}, REQUEST]
    ).outputs
    assert before["probability"] == pytest.approx(1 / 3)
    assert (after["arm"], after["probability"]) == ("a", pytest.approx(0.998, abs=0.001))


def test_the_loop_learns_as_it_goes_through_a_file_of_rewards(work):
    work.configure(decide="on_reward")
    made = work.apply([WIN] * 200).outputs[1:]
    # After n wins, a Beta(n + 1, 1) beats two uniform arms with probability (n + 1) / (n + 3).
    found = {n: each["probability"] for n, each in enumerate(made, 1) if each["arm"] == "a"}
    assert found == pytest.approx({n: (n + 1) / (n + 3) for n in found}, abs=0.001)
    assert min(found) < 10


def test_rewards_join_by_unit_and_the_others_are_reported_once(work):
    work.configure(feedback="implicit")
    views = [f"impression,{unit}.0,{arm},{unit}.0,,{START}" for unit, arm in enumerate("ab", 1)]
    clicks = [f"reward,{unit},,,t,{START + MINUTE}" for unit in (2, 3)]
    rows = "\n".join(["Type,User,Arm,Position,Reward,Timestamp", *clicks, *views])
    result = work.apply(rows, "--experiment=home", "--column=unit=user")
    assert "3 applied, 1 unattributed" in result.stderr
    assert "Events: none" in work.apply([], "--close-windows").stderr
    assert work.counts() == {"a": (0, 1), "b": (1, 0)}


def test_allocations_end_on_the_last_state(work):
    totals = [{"arm": "b", "trials": 900, "successes": 900}]
    last = work.apply(totals, "--allocations").outputs[-1]
    assert last["probabilities"]["b"] > 0.99


def test_a_second_run_on_one_state_stops(work):
    with locked(work.state):
        assert "another run" in work.run(work.write("log", [WIN]), exit_code=1).stderr
    work.apply([WIN])
    assert {path.name for path in work.folder.glob("*state*")} == {work.state.name}


def test_an_input_is_never_written_to(work):
    log = work.write("log", [WIN])
    assert "of their own" in work.run(log, "--dead-letters", log, exit_code=2).stderr


@pytest.mark.parametrize("ending", ["end of input", signal.SIGTERM])
def test_the_closed_loop_on_standard_input(work, ending):
    work.configure(decide="on_reward")
    played = []
    with work.start("-") as child:
        decision = json.loads(child.stdout.readline())
        for _ in range(60):
            played.append(decision["arm"])
            event = reward(decision["decision_id"], int(played[-1] == "b"), experiment="home")
            child.stdin.write(json.dumps(event).encode() + b"\n")
            child.stdin.flush()
            decision = json.loads(child.stdout.readline())
        if ending == "end of input":
            child.stdin.close()
        else:
            child.send_signal(ending)
        assert child.wait() == 0
    assert played.count("b") > 45
    assert work.counts() == {
        arm: (count, 0) if arm == "b" else (0, count) for arm, count in Counter(played).items()
    }


def test_windows_close_while_standard_input_is_silent(work):
    work.configure(decide="on_reward", feedback="implicit", window="200ms")
    with work.start() as child:
        first, second = (json.loads(child.stdout.readline()) for _ in range(2))
        child.communicate()
    assert second["timestamp"] > first["timestamp"] + 200
    assert work.counts()[first["arm"]][1] >= 1


@pytest.mark.parametrize("fault", ["closed pipe", "full disk"])
def test_a_failed_write_leaves_the_old_state_whole(work, fault):
    work.apply([WIN])
    before = work.state.read_bytes()
    log = work.write("more", [WIN, REQUEST])
    if fault == "closed pipe":
        reader, writer = os.pipe()
        os.close(reader)
        child = work.start(log, stdout=writer)
        os.close(writer)
    else:
        child = work.start(
            log, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (64, 64))
        )
    errors = child.communicate()[1].decode()
    assert child.returncode == 1
    assert errors.splitlines()[-1].startswith("Error: cannot write")
    assert "Traceback" not in errors
    assert work.state.read_bytes() == before
    assert {path.name for path in work.folder.glob("*state*")} == {work.state.name}
