"""Kafka forgets, grows or garbles what it holds."""

import json
import subprocess
import sys

import pytest
import xxhash

from tests.faults import faults
from tests.faults.rig import PATIENCE, delete_group, delete_topic
from tests.faults.verifier.state import ENVELOPE
from tests.support.agents import Deployment
from tests.support.clients import Clients, until
from thompson_agent.core.errors import StateError
from thompson_agent.kafka.recovery import Recovery
from thompson_agent.snapshots.changelog import Changelog, LogRange

pytestmark = pytest.mark.timeout(900)

REWARD = {"experiment": "home", "arm": "a", "reward": 1}


def test_growth_compaction_damage_a_deleted_group_a_lost_registry_and_retention(rig):
    with rig.load:
        faults.scale_to(rig, 2)
        faults.add_partitions(rig, "rewards", "requests", "decisions", "dead-letters")
        faults.damage_a_snapshot(rig, rig.agents[0])
        faults.delete_the_group(rig)
        faults.compact(rig)
        faults.lose_the_registry(rig)
    rig.verify()

    # What was read may go. What was not is lost, and the verifier never sees it either.
    rig.stop(*rig.agents)
    rig.deployment.send(*[{"experiment": "news", "arm": "a", "reward": 1}] * 25)
    faults.expire(rig, "rewards")
    with rig.load:
        faults.scale_to(rig, 1)
    rig.verify()
    assert sum(line["count"] for line in rig.logs("input_lost")) == 25
    assert not rig.logs("state_missing")


def test_a_damaged_delta_stops_the_next_owner(rig):
    with rig.load:
        rig.bury(rig.start(order={"damage": "delta"}))
    assert_refuses_to_start(rig.deployment, "is lost or damaged", "checksum", "snapshot import")


@pytest.fixture
def stopped(apache_kafka, tmp_path, prefix):
    """A deployment whose agent has counted three rewards and stopped."""
    experiments = {"home": {"arms": ["a", "b"], "decide": "on_request"}}
    with Deployment(tmp_path, apache_kafka.bootstrap, prefix, experiments, partitions=1) as made:
        agent = made.start()
        made.send(REWARD, REWARD, REWARD)
        until(lambda: agent.metric("bandit_posterior_successes") == 3)
        assert agent.stop() == 0
        yield made


def assert_refuses_to_start(deployment, *words):
    agent = deployment.start(ready=False)
    assert agent.process.wait(PATIENCE) == 1
    (failure,) = agent.logs("failed")
    assert all(word in failure["message"] for word in words), failure
    assert not agent.logs("assigned")


def test_an_input_topic_that_is_made_anew_is_read_from_its_start(stopped):
    delete_topic(stopped, "rewards")
    agent = stopped.start()
    with Clients(stopped.bootstrap, "kafka-python", stopped.prefix) as kafka:
        kafka.write(f"{stopped.prefix}.rewards", [json.dumps(REWARD).encode()])
    until(lambda: agent.metric("bandit_posterior_successes") == 4)
    assert agent.logs("input_cut")


def test_a_stray_record_is_passed_over_and_a_newer_version_is_not(stopped):
    stopped.send(b"not ours", topic="snapshots", key=b"stray")
    assert stopped.counts()["a"] == (0, 3, 0)

    body = b"from a later release"
    newer = ENVELOPE.pack(b"THOMPSON", 999, xxhash.xxh3_64_digest(body, 999)) + body
    stopped.send(newer, topic="snapshots", key=b"0/9")
    assert_refuses_to_start(stopped, "format version 999", "upgrade thompson-agent")


def test_deleted_state_is_never_replaced_in_silence(stopped):
    delete_topic(stopped, "snapshots")
    assert_refuses_to_start(stopped, "no record of the state is left")

    delete_group(stopped)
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


def test_a_full_disk_during_an_export_leaves_the_old_file_whole(stopped, tmp_path):
    (folder := tmp_path / "backups").mkdir()
    (backup := folder / "state").write_bytes(b"the last backup")
    # Writes fail part of the way through, as they do on a full disk.
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    limited = [sys.executable, "-B", "-c", f"{limit}; import thompson_agent.__main__"]
    export = ["snapshot", "export", backup, "--config", stopped.config_path]
    result = subprocess.run([*limited, *export], capture_output=True, text=True)
    assert result.returncode == 1
    assert result.stderr.startswith(f"Error: cannot write the snapshot {backup}: ")
    assert backup.read_bytes() == b"the last backup"
    assert list(folder.iterdir()) == [backup]
