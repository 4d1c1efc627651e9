"""The table of periods: it adds up, stays small, and survives being stored."""

import numpy as np
import pytest

from tests.support.engines import DAY, HOUR, SECOND, START
from thompson_agent.engine.statistics import periods as module
from thompson_agent.engine.statistics.period_table import STORED, Count
from thompson_agent.engine.statistics.periods import MOST_BUCKETS, Periods, Place
from thompson_agent.snapshots.cells import Journal, replay


def random_rows(rng, count, span, arms=5, start=START):
    where = (rng.integers(most, size=count) for most in (3, arms, 4))
    return Place(start + rng.integers(span, size=count), *where)


def part(place, rows):
    return Place(*(column[rows] for column in place))


def commit(periods, log):
    """Returns the bytes that it wrote."""
    changes = []
    periods.save(Journal(changes, "home", whole=False))
    log += changes
    return sum(len(change[3]) for change in changes)


def assert_same(table, other):
    for ours, theirs in zip(table[:-1], other[:-1], strict=True):
        assert ours.tolist() == theirs.tolist()
    assert table.counts[:STORED].tolist() == other.counts[:STORED].tolist()


@pytest.mark.parametrize("span", [1, 100 * SECOND, 900 * DAY])
def test_each_row_is_counted_in_the_bucket_of_its_time_and_is_stored(span):
    rng, periods, log = np.random.default_rng(1), Periods({}), []
    rows, amounts = random_rows(rng, 20_000, span), rng.integers(-2, 5, 20_000).astype(float)
    for which in np.split(np.arange(20_000), [*range(1, 300, 3), 900, 7000, 19_990, 19_995]):
        periods.add(part(rows, which), {Count.TRIALS: 1.0, Count.SUCCESSES: amounts[which]})
        commit(periods, log)
    table = periods.read()
    commit(periods, log)
    assert len(table.first) <= MOST_BUCKETS
    buckets = table.first.searchsorted(rows.times, "right") - 1
    assert (rows.times <= table.last[buckets]).all()
    wanted, found = np.zeros((2, len(table.first), 3, 5, 4, 2))
    np.add.at(wanted, (buckets, *rows[1:]), np.column_stack((np.ones(20_000), amounts)))
    cells = table.bucket, table.segment, table.arm, table.position
    found[cells] = table.counts[[Count.TRIALS, Count.SUCCESSES]].T
    assert (found == wanted).all()
    assert_same(Periods(replay(log)["home"]).read(), table)


def test_the_order_of_arrival_does_not_change_the_table():
    rng = np.random.default_rng(2)
    rows, tables = random_rows(rng, 3000, 6 * SECOND), []
    for order, pieces in ((rows.times.argsort(), 300), (rng.permutation(3000), 7)):
        periods = Periods({})
        for which in np.array_split(order, pieces):
            periods.add(part(rows, which), {Count.TRIALS: 1.0})
        tables.append(periods.read())
    assert_same(*tables)


def test_state_and_commits_stay_bounded_over_years():
    rng, periods, log, written = np.random.default_rng(3), Periods({}), [], []
    for day in range(3 * 365):
        periods.add(random_rows(rng, 24, DAY, start=START + day * DAY), {Count.TRIALS: 1.0})
        written.append(commit(periods, log))
    assert sum(written[-365:]) < 1.5 * sum(written[365:730])
    assert len(replay(log)["home"]["periods"]) < 3_500_000
    table = periods.read()
    assert table.counts[Count.TRIALS].sum() == 3 * 365 * 24
    # The history is kept evenly enough to be drawn.
    assert (table.last - table.first).max() < 30 * DAY


def test_many_arms_get_fewer_buckets(monkeypatch):
    monkeypatch.setattr(module, "MOST_ENTRIES", 1000)
    rng, periods = np.random.default_rng(4), Periods({})
    for hour in range(100):
        periods.add(random_rows(rng, 5000, 1, 50, START + hour * HOUR), {Count.TRIALS: 1.0})
    assert periods.read().counts[Count.TRIALS].sum() == 500_000
    assert periods.size <= 1000 + module.ENTRIES_PER_KEY * 3 * 50 * 4
