"""A fixed set of seeds passes, a seed repeats exactly, and an agent without a guard is caught."""

import itertools
import os
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from tests.simulation.__main__ import main
from tests.simulation.kafka.adapter import Writer
from tests.simulation.kafka.group import Group
from tests.simulation.random_run import run_seed
from thompson_agent.kafka import fencing, session, shard
from thompson_agent.snapshots import changelog

SEEDS = [*range(1, 13), 132]
"""In the last, feedback stalls just as the last window closes."""


@pytest.mark.parametrize("seed", SEEDS)
def test_no_finding(seed):
    outcome = run_seed(seed)
    assert not outcome.verdict.findings
    assert all(outcome.verdict[1:]) and outcome.struck.total() > 20


def test_a_seed_gives_the_same_bytes_in_this_process_and_in_others():
    digests = {seed: run_seed(int(seed)).digest[:16] for seed in ("1", "2")}
    assert digests["1"] != digests["2"]
    for seed, digest in digests.items():
        printed = subprocess.check_output(
            [sys.executable, "-m", "tests.simulation", "--first", seed, "--seeds", "1"],
            cwd=Path(__file__).parents[2],
            env=os.environ | {"PYTHONHASHSEED": seed},
            text=True,
        )
        assert digest in printed


def break_fencing(monkeypatch):
    """Each writer has an id of its own, and offsets are committed under no generation."""
    numbers = itertools.count()
    for module in (fencing, session):
        monkeypatch.setattr(module, "transactional_id", lambda *_: f"own-{next(numbers)}")
    monkeypatch.setattr(Group, "check_generation", lambda *_: None)


def break_the_stored_offsets(monkeypatch):
    """A commit stores the offsets of the one before it."""
    save = shard.Shard.save

    def save_late(self, offsets, now):
        records = save(self, dict(self.offsets), now)
        self.unsaved = not offsets.items() <= self.offsets.items()
        self.offsets |= offsets
        return records

    monkeypatch.setattr(shard.Shard, "save", save_late)


def break_the_groups_offsets(monkeypatch):
    commit = Writer.commit
    monkeypatch.setattr(Writer, "commit", lambda self, _, assignment: commit(self, {}, assignment))


def break_the_checksum(monkeypatch):
    monkeypatch.setattr(changelog, "unseal", lambda sealed: memoryview(sealed)[18:])


@pytest.mark.parametrize(
    ("sabotage", "kinds"),
    [
        (break_fencing, {"two owners"}),
        (break_the_stored_offsets, {"miscounted", "dead-lettered twice"}),
        (break_the_groups_offsets, {"wrong group offset"}),
        (break_the_checksum, {"agent failed", "snapshot differs from the deltas before it"}),
    ],
)
def test_a_broken_guard_is_caught(sabotage, kinds, monkeypatch):
    sabotage(monkeypatch)
    findings = (each for seed in range(1, 60) for each in run_seed(seed).verdict.findings)
    assert any(each.startswith(tuple(kinds)) for each in findings)


def test_a_finding_ends_the_command_with_1_and_names_its_seed(monkeypatch):
    monkeypatch.setattr(shard, "note_offsets", lambda *_: None)
    result = CliRunner().invoke(main, ["--first", "7", "--seeds", "1", "--jobs", "1"])
    assert result.exit_code == 1
    assert "not finished" in result.output and "Finding in seed 7" in result.output
