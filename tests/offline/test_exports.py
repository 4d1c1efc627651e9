"""What databases, data frames and warehouses export, through every command that reads files.

One table serves all three: it is a log of rewards with their probabilities, and a past test.
"""

import bz2
import gzip
import io
import json
import lzma
import os
import subprocess
import sys
from datetime import UTC, datetime
from decimal import Decimal

import fastavro
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zstandard
from click.testing import CliRunner

from tests.support.avro import record_of
from thompson_agent.cli import main, simulate
from thompson_agent.offline.rates import read_rates

HEADER = "test_id,arm,impressions,clicks,probability,event_id\n"
CLICKS = {"101": 1, "102": 0, "103": 1}
RECORDS = [
    {"test_id": "t", "arm": arm, "impressions": 2539, "clicks": clicks, "probability": 0.25}
    for arm, clicks in CLICKS.items()
]


def table(clicks=CLICKS, arm="{}", impressions="2539", event_id=""):
    rows = (
        f"t,{arm.format(name)},{impressions},{n},0.25,{event_id}\n" for name, n in clicks.items()
    )
    return HEADER + "".join(rows)


def parquet(records=RECORDS, **types):
    columns = {name: pa.array([each[name] for each in records]) for name in records[0]}
    columns |= {name: columns[name].cast(kind) for name, kind in types.items()}
    file = io.BytesIO()
    pq.write_table(pa.table(columns), file, row_group_size=2)
    return file.getvalue()


def avro(records=RECORDS):
    types = {str: "string", int: "long", float: "double"}
    schema = record_of(**{name: types[type(value)] for name, value in records[0].items()})
    file = io.BytesIO()
    fastavro.writer(file, schema, records, sync_marker=bytes(16))
    return file.getvalue()


def json_lines(records=RECORDS):
    return "".join(json.dumps(each) + "\n" for each in records)


def write_folder(work, files, name="export"):
    for path, content in files.items():
        (work.folder / name / path).parent.mkdir(parents=True, exist_ok=True)
        work.write(f"{name}/{path}", content)
    return work.folder / name


@pytest.fixture(params=["process", "evaluate", "rates"])
def read(request, work, monkeypatch):
    """Returns each arm's clicks as the command has read them, or None, and its messages."""
    tests = {}
    monkeypatch.setattr(simulate, "read_rates", lambda *a: tests.update(read_rates(*a)) or tests)

    def read(content, *options, arms=CLICKS):
        is_folder = isinstance(content, dict)
        path = write_folder(work, content) if is_folder else work.write("export", content)
        work.configure(f"[experiments.home]\narms = {json.dumps([*arms])}\n")
        log = [path, "--experiment=home", "--column=reward=clicks", *options]
        arguments = {
            "process": ["process", "--config", work.config, "--state", work.state, *log],
            "evaluate": ["evaluate", "--json", "--policy=each", *log],
            "rates": ["simulate", "--batch=1e4", "--rates", path, *options],
        }[request.param]
        result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
        if result.exit_code:
            return None, result.stderr
        if request.param == "process":
            assert "refused" not in result.stderr
            clicks = {arm: won for arm, (won, _) in work.counts().items()}
        elif request.param == "evaluate":
            policies = json.loads(result.stdout)["experiments"][0]["policies"]
            clicks = {each["policy"][len("always:") :]: each["snips"]["value"] for each in policies}
        else:
            assert {arm.impressions for arm in tests["t"]} == {2539}
            clicks = {arm.arm: arm.clicks for arm in tests["t"]}
        return clicks, result.stderr

    return read


TEXT = table().encode()
PARTS = [HEADER + row for row in table().splitlines(keepends=True)[1:]]
EXPORTS = {
    **{marker: table(event_id=marker) for marker in ("\\N", "NULL", "NA", "nan", "None", "<NA>")},
    "pandas floats": table(arm="{}.0", impressions="2539.0"),
    "exponents": table(arm="{}.0", impressions="2.539E+03"),
    "camel case": table().replace("test_id", "testId").replace("arm", "ARM"),
    "json": json_lines(),
    "zstd": zstandard.compress(TEXT),
    "zstd frames": zstandard.compress(TEXT[:70]) + zstandard.compress(TEXT[70:]),
    "zstd json": zstandard.compress(json_lines().encode()),
    "bzip2": bz2.compress(TEXT),
    "xz": lzma.compress(TEXT),
    "avro": avro(),
    "avro in zstd": zstandard.compress(avro()),
    "parquet": parquet(),
    "parquet in gzip": gzip.compress(parquet(), mtime=0),
    "parquet floats": parquet(arm=pa.float64(), impressions=pa.float32()),
    "parquet decimals": parquet(arm=pa.decimal128(38, 0), probability=pa.decimal128(5, 4)),
    "parquet bytes": parquet(arm=pa.binary()),
    "parquet categories": parquet(arm=pa.dictionary(pa.int8(), pa.string())),
    "spark": {
        "_SUCCESS": "",
        "._SUCCESS.crc": b"crc\0",
        ".part-00000.csv.crc": b"crc\0",
        "part-00000.csv": PARTS[0],
        "part-00001.csv": "",
        "part-00002.csv.gz": gzip.compress((PARTS[1] + PARTS[2]).encode(), mtime=0),
    },
    **{
        f"hive {write.__name__}": {
            f"day=1/arm={each['arm']}/part-0": write(
                [{k: v for k, v in each.items() if k != "arm"}]
            )
            for each in RECORDS
        }
        for write in (parquet, avro, json_lines)
    },
}


@pytest.mark.parametrize("export", EXPORTS)
def test_an_export_gives_the_clean_result(read, export):
    assert read(EXPORTS[export])[0] == CLICKS


@pytest.mark.parametrize("read", ["process", "evaluate"], indirect=True)
@pytest.mark.parametrize(("yes", "no"), [("t", "f"), ("TRUE", "FALSE"), ("Y", "N")])
def test_truth_as_a_reward(read, yes, no):
    assert read(table({"101": yes, "102": no, "103": yes}))[0] == CLICKS


def test_sparks_escapes(read):
    clicks = {'say "a", then b': 1, "C:\\x,y": 0}
    assert read(table({'"say \\"a\\", then b"': 1, '"C:\\x,y"': 0}), arms=clicks)[0] == clicks


@pytest.mark.parametrize("row", ["Total,,7617,2,,", ",Grand total,7617,2,0.75,", "(3 rows)"])
def test_a_totals_row_is_skipped_with_a_notice(read, row):
    clicks, messages = read(f"{table()}{row}\n")
    assert clicks == CLICKS
    assert "line 5 sums up other rows" in messages


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("红", "gbk"), ("A组", "gbk"), ("A안", "cp949"), ("ア", "cp932"), ("да", "cp1251")],
)
def test_another_code_page_is_never_garbled(read, name, encoding):
    clicks = {name: 1, "b": 0}
    content = table(clicks).encode(encoding)
    found, messages = read(content, arms=clicks)
    assert found is None
    assert "line 2 is not UTF-8" in messages
    assert read(content, "--encoding", encoding, arms=clicks)[0] == clicks


BROKEN = {
    "cut short": zstandard.compress(TEXT)[:-4],
    "cannot read": parquet()[:-20],
    "cannot read the Avro file": avro()[:-20],
    "an ORC file": b"ORC\x11\0\0",
    "has not finished": {"part-0.csv": TEXT, "_temporary/0/part-1.csv": TEXT},
    "a Delta table": {"part-0.parquet": parquet(), "_delta_log/0.json": "{}"},
    "an Iceberg table": {"data/0.parquet": parquet(), "metadata/v1.metadata.json": "{}"},
    "has no files": {".DS_Store": ""},
}


@pytest.mark.parametrize("message", BROKEN)
def test_an_export_that_cannot_be_trusted_stops_the_command(read, work, message):
    clicks, messages = read(BROKEN[message])
    assert clicks is None
    assert message in messages
    assert not work.state.exists()


def test_parquet_without_pyarrow_names_the_extra(read, monkeypatch):
    monkeypatch.delitem(sys.modules, "thompson_agent.offline.readers.parquet", raising=False)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    assert "thompson-agent[parquet]" in read(EXPORTS["parquet"])[1]


@pytest.mark.parametrize("export", ["zstd", "avro", "parquet", "spark", "hive parquet"])
def test_an_export_counts_once(work, export):
    work.configure(f"[experiments.home]\narms = {[*CLICKS]}\n")
    content = EXPORTS[export]
    write = (lambda name: write_folder(work, content, name)) if type(content) is dict else None
    for name in ("first", "copy"):
        path = write(name) if write else work.write(name, content)
        result = work.run(path, "--experiment=home", "--column=reward=clicks")
    assert "been applied already" in result.stderr
    assert work.counts() == {arm: (won, 1 - won) for arm, won in CLICKS.items()}


def test_parts_with_the_same_content_each_count_once(work):
    rows = "experiment,reward\nhome,1\n"
    folder = write_folder(work, {"arm=a/part-0.csv": rows, "arm=a/part-1.csv": rows})
    work.run(folder)
    work.run(write_folder(work, {"arm=b/part-0.csv": rows}))
    work.run(folder / "arm=b/part-0.csv", folder / "arm=a")
    assert work.counts() == {"a": (2, 0), "b": (1, 0)}


def test_the_state_is_not_kept_in_an_input_folder(work):
    assert "outside the input folders" in work.run(work.folder, exit_code=2).stderr


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_parquets_times_and_nested_values(work, unit):
    moment = datetime(2026, 3, 1, 12, tzinfo=UTC)
    request = {"type": "request", "At": moment, "context": {"ids": [Decimal(7)]}, "exclude": ["a"]}
    content = parquet([request], At=pa.timestamp(unit, "Europe/Paris"))
    options = "--experiment=home", "--column=timestamp=at", "--column=request_id=context.ids.0"
    [decision] = work.apply(content, *options, "--strict").outputs
    assert (decision["timestamp"], decision["request_id"]) == (moment.timestamp() * 1000, "7")
    assert decision["arm"] != "a"


def test_accents_under_an_ascii_locale(work):
    work.config.write_bytes('[experiments."été"]\narms = ["é", "b"]\n'.encode())
    log = work.write("log.csv", table({"é": 1, "b": 0, "ü": 1}))
    environment = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}

    def run(*arguments):
        command = [sys.executable, "-m", "thompson_agent", *arguments]
        options = [log, "--experiment=été", "--column=reward=clicks"]
        result = subprocess.run(command + options, env=environment, capture_output=True)
        assert result.returncode == 0, result.stderr
        return (result.stdout + result.stderr).decode()

    assert "no arm 'ü'" in run("process", "--config", work.config, "--state", work.state)
    assert work.counts("été") == {"é": (1, 0), "b": (0, 1)}
    assert "always:é" in run("evaluate", "--policy=always:é")
