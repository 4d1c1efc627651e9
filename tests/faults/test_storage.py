"""Kafka forgets, grows or garbles what it holds. Most of this is on the simulated cluster."""

import resource
import sys

import pytest
import xxhash

from tests.faults.saboteur import small_records
from tests.faults.verifier.state import ENVELOPE, frame_of
from tests.support.clients import Clients
from tests.support.simulated import SimulatedDeployment
from thompson_agent.core.errors import StateError
from thompson_agent.kafka.recovery import Recovery
from thompson_agent.snapshots.changelog import Changelog, LogRange

REWARD = {"experiment": "home", "arm": "a", "reward": 1}


@pytest.fixture
def loaded(tmp_path):
    """Two agents that have served some of the fault suite's traffic."""
    with small_records(), SimulatedDeployment(tmp_path, snapshot_interval="1s") as deployment:
        serve(deployment)
        yield deployment


def serve(deployment, agents=2):
    """Plays the traffic until this many agents run, and every experiment is answering."""
    deployment.keep_running(agents)
    mark = deployment.traffic.mark()
    deployment.until(lambda: deployment.play() or deployment.traffic.answered_since(mark))


def kill_all(deployment):
    for agent in deployment.running:
        agent.kill()


def stop_all(deployment):
    for agent in deployment.running:
        agent.stop()


def state_records(log, full):
    """The committed records of full snapshots, or else of deltas."""
    committed = (each for each in log.history if each.is_committed)
    return [each for each in committed if frame_of(each.value).full == full]


def kill_all_behind_a_delta(deployment):
    """Returns the log of a home that has two snapshots or more, and ends in a delta."""
    log = deployment.topic("snapshots").logs[0]

    def is_due():
        snapshots = state_records(log, full=True)
        count = sum(frame_of(each.value).part == 0 for each in snapshots)
        ends_in_a_delta = log.history[-1:] == state_records(log, full=False)[-1:]
        return count > 1 and ends_in_a_delta and log.stable == log.end

    deployment.until(lambda: deployment.play(seconds=0.2) or is_due())
    kill_all(deployment)
    return log


def assert_refuses_to_start(deployment, *words):
    agent = deployment.start(ready=False)
    deployment.until(lambda: not agent.is_alive)
    assert isinstance(agent.error, StateError)
    assert all(word in str(agent.error) for word in words), agent.error
    assert not agent.logs("assigned")


def test_growth_compaction_damage_a_deleted_group_a_lost_registry_and_retention(loaded):
    for name in ("rewards", "requests", "decisions", "dead-letters"):
        loaded.broker.add_partitions(f"bandit.{name}")
    serve(loaded)

    log = kill_all_behind_a_delta(loaded)
    log.damage(state_records(log, full=True)[-1].offset)
    serve(loaded)
    assert loaded.logs("state_damaged")

    stop_all(loaded)
    loaded.run(1)
    loaded.group.offsets.clear()
    serve(loaded)

    for log in loaded.topic("snapshots").logs:
        before, _ = log.read(0, log.end)
        log.compact(log.end)
        assert len(log.read(0, log.end)[0]) < len(before)
    kill_all(loaded)
    serve(loaded)

    # New agents meet Avro while the schema registry is down, and wait for it.
    stop_all(loaded)
    loaded.registry_is_down = True
    loaded.keep_running(2)
    loaded.until(lambda: loaded.play() or loaded.logs("registry_unavailable"))
    loaded.registry_is_down = False
    serve(loaded)
    assert all(loaded.verify()[1:])

    # What was read may go. What was not is lost, and is kept from the verifier too.
    stop_all(loaded)
    log = loaded.topic("rewards").logs[0]
    loaded.send(*[{"experiment": "news", "arm": "a", "reward": 1}] * 25, partition=0)
    del log.history[-25:]
    for log in loaded.topic("rewards").logs:
        log.delete_before(log.end)
    serve(loaded, agents=1)
    loaded.verify()
    assert sum(line["count"] for line in loaded.logs("input_lost")) == 25
    assert not loaded.logs("state_missing")


def test_a_damaged_delta_stops_the_next_owner(loaded):
    log = kill_all_behind_a_delta(loaded)
    log.damage(log.history[-1].offset)
    assert_refuses_to_start(loaded, "is lost or damaged", "checksum", "snapshot import")


@pytest.fixture
def stopped(tmp_path):
    """A deployment whose agent has counted three rewards and stopped."""
    experiments = {"home": {"arms": ["a", "b"], "decide": "on_request"}}
    with SimulatedDeployment(tmp_path, experiments, partitions=1) as deployment:
        agent = deployment.start()
        deployment.send(REWARD, REWARD, REWARD)
        deployment.settle()
        agent.stop()
        deployment.run(1)
        yield deployment


def test_an_input_topic_that_is_made_anew_is_read_from_its_start(stopped):
    stopped.delete_topic("rewards")
    agent = stopped.start()
    stopped.send(REWARD)
    stopped.settle()
    assert stopped.metric("bandit_posterior_successes") == 4
    assert agent.logs("input_cut")


def test_a_stray_record_is_passed_over_and_a_newer_version_is_not(stopped):
    stopped.send(b"not ours", topic="snapshots")
    assert stopped.counts()["a"] == (0, 3, 0)

    body = b"from a later release"
    newer = ENVELOPE.pack(b"THOMPSON", 999, xxhash.xxh3_64_digest(body, 999)) + body
    stopped.send(newer, topic="snapshots")
    assert_refuses_to_start(stopped, "format version 999", "upgrade thompson-agent")


def test_deleted_state_is_never_replaced_in_silence(stopped):
    stopped.delete_topic("snapshots")
    assert_refuses_to_start(stopped, "no record of the state is left")

    stopped.group.offsets.clear()
    (warning,) = stopped.start().logs("state_missing")
    assert warning["level"] == "warning" and "start from zero" in warning["message"]


def test_state_that_was_copied_to_other_offsets_is_not_taken_for_none(apache_kafka, prefix):
    with Clients(apache_kafka.bootstrap, "kafka-python", prefix) as kafka:
        records = Changelog(home_count=1, end=1000).snapshot({"home": {"cell": b"1"}}, now=0)
        kafka.write(kafka.topic("snapshots"), [value for _, value in records])
        with pytest.raises(StateError, match="lost or damaged"):
            Recovery(kafka.client, kafka.cluster, kafka.settings, home_count=1).restore([0])


def test_an_owner_whose_log_is_cut_writes_all_of_its_state_again():
    log, cells = Changelog(home_count=1, end=1000), {"home": {"cell": b"1"}}
    log.snapshot(cells, now=0)
    log.written(1001)
    ((_, delta),) = log.delta([], now=0)
    log.written(1)
    assert log.wants_snapshot(now=0, interval=1000)
    ((_, snapshot),) = log.snapshot(cells, now=0)
    log.written(3)
    assert (
        Changelog.recover(LogRange([(0, delta), (2, snapshot)], 4), log.committed_offset)[0]
        == cells
    )
    assert not log.wants_snapshot(now=0, interval=1000)


def test_a_full_disk_during_an_export_leaves_the_old_file_whole(stopped, tmp_path, monkeypatch):
    (folder := tmp_path / "backups").mkdir()
    (backup := folder / "state").write_bytes(b"the last backup")
    # Writes fail part of the way through, as they do on a full disk. That would also cut short the
    # cached bytecode of any module that the command imports.
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, usual[1]))
    try:
        result = stopped.command("snapshot", "export", backup, code=1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert result.stderr.startswith(f"Error: cannot write the snapshot {backup}: ")
    assert backup.read_bytes() == b"the last backup"
    assert list(folder.iterdir()) == [backup]
