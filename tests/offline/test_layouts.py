"""Ordinary layouts of a log give the same counts in `process` and in `evaluate`.

Each log has two views, of `a` and of `b`, and a click on the first. The window is ten minutes.
"""

import csv
import io
import json
from datetime import UTC, datetime, timedelta

import fastavro
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from click.testing import CliRunner

from tests.support.avro import record_of
from tests.support.workspace import Workspace
from thompson_agent.cli import main
from thompson_agent.codec.decoder import Decoder
from thompson_agent.config.root import Config
from thompson_agent.engine.catalogue import Catalogue
from thompson_agent.offline.layout import Layout
from thompson_agent.offline.logs import read_blocks
from thompson_agent.offline.readers.events import event_reader
from thompson_agent.offline.readers.inputs import find_inputs
from thompson_agent.snapshots.files import read_snapshot

NOON = datetime(2026, 3, 1, 12, tzinfo=UTC)
CONFIG = """
[experiments.home]
arms = ["a", "b", "true"]
decide = "on_request"
feedback = "implicit"
"""
VIEW = {"type": "impression", "experiment": "home", "probability": 0.5, "timestamp": str(NOON)}
VIEWS = [VIEW | {"decision_id": "1", "arm": "a"}, VIEW | {"decision_id": "2", "arm": "b"}]
CLICK = {"type": "reward", "experiment": "home", "decision_id": "1", "reward": 1}
EVENTS = [*VIEWS, CLICK | {"timestamp": str(NOON + timedelta(minutes=1))}]
CLEAN = {"a": (1, 0), "b": (0, 1)}


def as_json(records):
    return "".join(json.dumps(each) + "\n" for each in records)


def as_csv(records):
    file = io.StringIO()
    writer = csv.DictWriter(file, dict.fromkeys(key for each in records for key in each))
    writer.writeheader()
    for record in records:
        writer.writerow(
            {k: json.dumps(v) if type(v) in (dict, list) else v for k, v in record.items()}
        )
    return file.getvalue()


def as_parquet(records):
    file = io.BytesIO()
    pq.write_table(pa.Table.from_struct_array(pa.array(records)), file)
    return file.getvalue()


def as_avro(records):
    kinds = ["null", "string", "long", "double", "boolean"]
    schema = record_of(**{key: kinds for each in records for key in each})
    file = io.BytesIO()
    fastavro.writer(file, schema, records, codec="deflate")
    return file.getvalue()


NESTING_FORMATS = [as_json, as_csv, as_parquet]
FORMATS = [*NESTING_FORMATS, as_avro]


@pytest.fixture(params=["process", "evaluate"])
def count(request, tmp_path):
    """Returns each arm's successes and failures, and the command's messages."""
    work = Workspace(tmp_path)

    def count(content, *options, inputs=""):
        work.config.write_text(CONFIG + inputs)
        log = [work.write("log", content), "--close-windows", *options]
        if request.param == "process":
            messages = work.run(*log).stderr
            return work.counts(), messages
        arguments = ["evaluate", "--json", "--policy=each", "--config", work.config, *log]
        result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
        if result.exit_code:
            return {}, result.stderr
        counts = {}
        for policy in json.loads(result.stdout)["experiments"][0]["policies"]:
            pulls, rate = round(policy["snips"]["size"]), policy["snips"]["value"]
            counts[policy["policy"].removeprefix("always:")] = pulls * rate, pulls * (1 - rate)
        return counts, result.stderr

    return count


@pytest.mark.parametrize("write", FORMATS)
def test_clicks_before_views(count, write):
    assert count(write(EVENTS[::-1]))[0] == CLEAN


@pytest.mark.parametrize("write", [as_json, as_csv])
@pytest.mark.parametrize(
    "stamp",
    [
        "2026-03-01 04:01:00.000 -0800",
        "2026-03-01T13:01:00+01:00[Europe/Paris]",
        "2026-03-01 12:01:00+00",
        "Sun, 01 Mar 2026 12:01:00 GMT",
        [2026, 3, 1, 12, 1, 0],
        "1.77236646E9",
    ],
    ids=str,
)
def test_any_unambiguous_time(count, write, stamp):
    assert count(write([*VIEWS, CLICK | {"timestamp": stamp}]))[0] == CLEAN


@pytest.mark.parametrize(
    "content",
    [
        "".join(map(json.dumps, EVENTS)),
        "".join(json.dumps(each, indent=2) for each in EVENTS),
        json.dumps({"batch": EVENTS}),
        json.dumps({"batch": EVENTS}, indent=2),
        as_json(map(json.dumps, EVENTS)),
    ],
    ids=["joined", "joined and indented", "batch", "indented batch", "encoded twice"],
)
@pytest.mark.parametrize("options", [[], ["--experiment=home"]])
def test_json_as_it_gets_wrapped(count, content, options):
    assert count(content, *options)[0] == CLEAN


@pytest.mark.parametrize("write", FORMATS)
def test_fields_in_another_case(count, write):
    spelled = {"decision_id": "decisionId", "experiment": "EXPERIMENT"}
    records = [{spelled.get(key, key): value for key, value in each.items()} for each in EVENTS]
    assert count(write([*records, *records]), "--experiment=home")[0] == CLEAN


@pytest.mark.parametrize("write", FORMATS)
def test_one_row_for_each_view(count, write):
    rows = [{k: v for k, v in view.items() if k != "type"} for view in VIEWS]
    rows = [row | {"reward": int(row["arm"] == "a")} for row in rows]
    assert count(write(rows), "--set=type=impression")[0] == CLEAN


@pytest.mark.parametrize("write", [as_json, as_csv])
def test_a_zero_that_fills_a_views_reward_does_not_hide_its_click(count, write):
    assert count(write([{"reward": 0} | each for each in EVENTS]))[0] == CLEAN


@pytest.mark.parametrize("write", FORMATS)
def test_a_fixed_reward_is_for_the_clicks_and_not_the_views(count, write):
    records = [{k: v for k, v in each.items() if k != "reward"} for each in EVENTS]
    assert count(write(records), "--set=reward=1")[0] == CLEAN


@pytest.mark.parametrize("write", FORMATS)
def test_units(count, write):
    records = [{k.replace("decision_id", "unit"): v for k, v in each.items()} for each in EVENTS]
    assert count(write(records))[0] == CLEAN


def nested(nest):
    return [
        {k: v for k, v in each.items() if k != "arm"} | (nest(each["arm"]) if "arm" in each else {})
        for each in EVENTS
    ]


def parameters(arm):
    items = [{"key": key, "value": {"string_value": arm}} for key in ("page", "variant")]
    return {"event_params": items if arm == "a" else items[::-1]}


PATHS = {
    "Properties.variant": lambda arm: {"Properties": json.dumps({"variant": arm})},
    "from_json(Properties).variant": lambda arm: {"Properties": json.dumps({"variant": arm})},
    "context.ab.variant": lambda arm: {"context": {"ab.variant": arm}},
    "event_params.variant.value.string_value": parameters,
}


@pytest.mark.parametrize("write", NESTING_FORMATS)
@pytest.mark.parametrize("path", PATHS)
def test_a_path_reaches_into_a_field(count, write, path):
    assert count(write(nested(PATHS[path])), f"--column=arm={path}")[0] == CLEAN


INPUTS = """
[[inputs]]
topic = "web"
type = "impression"
where = {Event = "view"}
fields = {experiment = "test", arm = "Props.variant", decision_id = "id"}
[[inputs]]
topic = "web"
where = {Event = ["buy", "subscribe"]}
fields = {experiment = "test", decision_id = "id"}
values = {reward = 1}
"""
WEB = [
    {"Event": event, "id": number, "Props": json.dumps({"variant": arm}), "test": "home"}
    | {"probability": 0.5}
    for event, number, arm in [("view", 1, "a"), ("view", 2, "b"), ("subscribe", 1, None)]
]


@pytest.mark.parametrize("write", FORMATS)
def test_shared_inputs_with_a_list_in_where(count, write):
    counts, messages = count(write(WEB), "--topic=web", inputs=INPUTS)
    assert counts == CLEAN
    assert "Warning" not in messages


@pytest.mark.parametrize("write", FORMATS)
def test_a_mapping_that_matches_nothing_shows_the_values_seen(count, write):
    _, messages = count(write(WEB), "--topic=web", inputs=INPUTS.replace("subscribe", "subscrbe"))
    assert "matched none of 3 records on web" in messages
    assert "the values seen are 'view', 'subscribe'" in messages


@pytest.mark.parametrize("write", FORMATS)
def test_true_as_an_arm(count, write):
    assert count(write([VIEWS[0] | {"arm": True}, EVENTS[2]]))[0] == {"true": (1, 0)}


@pytest.mark.parametrize("write", FORMATS)
def test_positions_reach_the_engine(tmp_path, write):
    path = Workspace(tmp_path).write("log", write([VIEWS[0] | {"position": 2.0}, VIEWS[1]]))
    reader = event_reader(Config(), "bandit.rewards", Layout())
    [block] = read_blocks(*find_inputs(path), reader, Decoder(Config()), "bandit.rewards")
    assert block.events.position.tolist() == [2, 0]


def test_a_decimal_in_base64_is_refused_by_name(count):
    assert "reward is 'AQ=='" in count(as_json([*VIEWS, CLICK | {"reward": "AQ=="}]))[1]


@pytest.mark.parametrize("write", FORMATS)
def test_a_fraction_of_a_success_in_totals(tmp_path, write):
    work = Workspace(tmp_path)
    work.apply(write([{"experiment": "home", "arm": "a", "trials": 20, "successes": 10.5}]))
    assert work.counts()["a"] in [(10, 10), (11, 9)]


def test_rows_that_brought_their_rewards_are_not_read_again_as_rewards(tmp_path):
    work = Workspace(tmp_path)
    work.configure(feedback="implicit", combine="sum")
    rows = "experiment,decision_id,arm,reward\nhome,1,a,0.5\n"
    work.apply(rows, "--set=type=impression")
    assert "applied already" in work.apply(rows).stderr


def test_views_that_are_taken_for_rewards_bring_advice(tmp_path):
    work = Workspace(tmp_path)
    work.configure(feedback="implicit")
    rows = "experiment,decision_id,arm,reward\nhome,1,a,1\n"
    assert "--set type=impression" in work.apply(rows).stderr


@pytest.mark.parametrize("write", [as_json, as_csv, as_parquet])
@pytest.mark.parametrize("column", ["features", "about"])
def test_the_features_of_new_arms_are_read_from_every_format(tmp_path, write, column):
    workspace = Workspace(tmp_path)
    workspace.configure(model="contextual")
    order = {"type": "arms", "experiment": "home", "add": ["d"], column: {"d": {"price": 59}}}
    options = [] if column == "features" else ["--column", f"features={column}"]
    workspace.apply(write([order]), *options)
    catalogue = Catalogue(read_snapshot(workspace.state)["home"])
    assert catalogue.features([catalogue.slot("d")]) == [{"price": 59}]
