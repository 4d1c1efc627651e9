import pytest

from tests.support.engines import START
from tests.support.events import decode
from thompson_agent.codec.timestamps import parse_timestamp, parse_timestamps
from thompson_agent.core.batch import UNSTAMPED

REWARD = {"experiment": "home", "arm": "a", "reward": 1}


@pytest.mark.parametrize(
    ("stamp", "arrival"),
    [
        *((stamp, UNSTAMPED) for stamp in (-1, -2, -(2**63), 0, 1000)),
        *((START * scale // 1000, START) for scale in (1, 10**3, 10**6, 10**9)),
    ],
)
def test_a_records_timestamp_is_read_by_its_size_or_is_absent(stamp, arrival):
    [event], _ = decode(REWARD, at=stamp)
    assert (event.arrival, event.timestamp) == (arrival, UNSTAMPED)
    assert decode(REWARD, at=event.arrival)[0] == [event]


@pytest.mark.parametrize(
    "digits", ["20260301", "202603011200", "20260301120000", "20260301120000123", "19991231"]
)
def test_a_date_in_digits_is_refused_as_ambiguous(digits):
    for stamp in (digits, int(digits), f"{digits}.0"):
        events, [letter] = decode(REWARD | {"timestamp": stamp})
        assert (events, letter.reason) == ([], "invalid")
        assert digits in letter.message and "ambiguous" in letter.message


@pytest.mark.parametrize("seconds", [0, 5, 46_082, 20_261_301, 2_026_030_112])
def test_other_numbers_are_epoch_times(seconds):
    [event], _ = decode(REWARD | {"timestamp": seconds})
    assert event.timestamp == seconds * 1000


NOON = 1_772_366_400_000
"""2026-03-01T12:00:00Z"""


@pytest.mark.parametrize(
    "stamp",
    [
        "2026-03-01 04:00:00.000 -0800",
        "2026-03-01T13:00:00+01:00[Europe/Paris]",
        "2026-03-01T12:00Z[UTC]",
        "2026-03-01 13:00:00.000 Europe/Paris",
        "2026-03-01 12:00:00+00",
        "2026-03-01 12:00:00.000000 UTC",
        "2026-03-01 17:30:00.0000000 +05:30",
        "2026-03-01 13:00:00.000000001 +0100 CET m=+0.000012",
        "2026-03-01 16:00:00 +0400 +04",
        "2026-03-01 07:00:00 EST",
        "2026-03-01 12:00:00,000",
        "2026-03-01-12.00.00.000000",
        "2026-3-1 1:00:00 PM +01:00",
        "2026/03/01 12:00:00",
        "2026.03.01 12:00",
        "20260301T120000Z",
        "Sun, 01 Mar 2026 12:00:00 GMT",
        "1 March 2026 13:00 +0100",
        "[01/Mar/2026:04:00:00 -0800]",
        "01-MAR-26 01.00.00.000000 PM +01:00",
        "Sun Mar 01 2026 13:00:00 GMT+0100 (Central European Standard Time)",
        "Mar 1, 2026, 12:00:00\u202fPM",
        "Mar  1 2026 12:00PM",
        "March 1, 2026 at 3:00:00 PM UTC+3",
        "Sun Mar  1 12:00:00 2026",
        "Sun Mar 01 13:00:00 CET 2026",
        "Sun Mar 01 12:00:00 +0000 2026",
        "/Date(1772366400000+0100)/",
        "1.7723664E9",
        "1.772366400000e+12",
        [2026, 3, 1, 12, 0],
        [2026, 3, 1, 12, 0, 0, 999],
        {"seconds": "1772366400"},
        {"_seconds": 1772366400, "_nanoseconds": 0},
        {"secs_since_epoch": 1772366400, "nanos_since_epoch": 5},
        {"$date": {"$numberLong": "1772366400000"}},
        {"$date": "2026-03-01T12:00:00Z"},
        {"long": NOON},
        {"date": "2026-03-01 13:00:00.000000", "timezone_type": 3, "timezone": "Europe/Paris"},
    ],
    ids=str,
)
def test_what_common_tools_write_is_the_same_instant(stamp):
    [event], _ = decode(REWARD | {"timestamp": stamp})
    assert event.timestamp == NOON


@pytest.mark.parametrize(
    "stamp", ["Mar 1 2026 12:00:00:250PM", [2026, 3, 1, 12, 0, 0, 250_000_000]], ids=str
)
def test_a_fraction_of_a_second_is_kept(stamp):
    assert decode(REWARD | {"timestamp": stamp})[0][0].timestamp == NOON + 250


@pytest.mark.parametrize(
    "stamp",
    [
        "01/03/2026 12:00:00",
        "2026-03-01 12:00:00 IST",
        "Sun Mar 01 12:00:00 CST 2026",
        "2026-10-25 02:30:00 Europe/Paris",
        "2026-03-01 12:00:00 Europe/Nowhere",
        "2026-02-30 12:00:00 +0100",
        "Mar 1 2026 13:00PM",
        "1.77E+12",
        [2026, 13, 1],
        [2026, 3],
        {"seconds": -1},
    ],
    ids=str,
)
def test_a_time_that_is_in_doubt_is_refused(stamp):
    events, [letter] = decode(REWARD | {"timestamp": stamp})
    assert not events
    assert letter.message.startswith("timestamp is")


@pytest.mark.parametrize(
    "odd",
    [
        *("2026-03-01T12:00:00.999999999Z", "2026-03-01 12:00:00 UTC", "2026-03-01 12:00:00+00"),
        *("2026-02-30 12:00:00", "2026-03-01 24:00:00", "2026-03-01 23:59:60", None, 5, ""),
        *("2026-03-01 12:00:00\nx", "2026-03-01 12:00:00+00:30"),
    ],
)
def test_a_batch_of_times_gives_what_each_gives_alone(odd):
    values = ["2026-03-01 12:00:00.5", odd]
    alone = [UNSTAMPED if at is None else at for at in map(parse_timestamp, values)]
    assert parse_timestamps(values).tolist() == alone
