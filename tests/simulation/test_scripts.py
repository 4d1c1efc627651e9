"""Named faults at named calls, in scripts."""

import pytest

from tests.faults.registry import as_avro
from tests.simulation.faults import CALLS, KINDS
from tests.simulation.simulation import Simulation
from thompson_agent.core.errors import StateError
from thompson_agent.kafka.adapters.contract import Cluster, Member, Reader, Writer
from thompson_agent.kafka.topics import partition_for

HOME = {"home": {"arms": ["a", "b"], "decide": "on_request"}}
CLICK = {"experiment": "home", "arm": "a", "reward": 1}


def test_every_call_of_the_contract_can_be_struck():
    calls = {
        f"{part.__name__.lower()}.{name}"
        for part in (Cluster, Member, Reader, Writer)
        for name in vars(part)
        if not name.startswith("_")
    }
    # Only `check` asks for permissions.
    assert calls - set(CALLS) == {"cluster.permissions"}


@pytest.mark.parametrize("call", CALLS)
def test_each_kind_of_fault_at_each_call(call):
    with Simulation(traffic=["shelf"], partitions=2) as simulation:
        faults = [simulation.inject(kind, at=call, seconds=5) for kind in KINDS]

        def all_have_struck():
            """Agents come and go meanwhile, since some calls are made only then."""
            oldest, *_ = simulation.keep_running(2)
            simulation.play(seconds=2)
            oldest.request_stop()
            return all(fault.victim for fault in faults)

        simulation.until(all_have_struck)
        simulation.play(seconds=6)
        simulation.keep_running(2)
        assert simulation.verify().decisions


@pytest.mark.parametrize("kind", ["lost reply", "late"])
def test_a_commit_whose_outcome_is_unknown_counts_once(kind):
    with Simulation(HOME, partitions=1) as simulation:
        agent = simulation.start()
        simulation.settle()
        simulation.inject(kind, at="writer.commit", seconds=1)
        simulation.send(CLICK)
        simulation.settle()
        assert agent.monitor.recoveries == 1
        assert simulation.counts()["a"] == (0, 1, 0)


def test_an_aborted_allocation_is_not_taken_for_lost_state():
    with Simulation(HOME, partitions=1) as simulation:
        simulation.create_topic("allocations", 1)
        aborted = simulation.adapter.writer("bandit-0")
        aborted.begin()
        aborted.send("bandit.allocations", 0, b"home", b"{}")
        aborted.flush()
        simulation.start()
        assert simulation.logs("state_new") and not simulation.logs("state_missing")


def test_a_committed_allocation_shows_that_state_was_lost():
    with Simulation(HOME, partitions=1) as simulation:
        simulation.start().stop()
        simulation.run(1)
        simulation.broker.delete_topic("bandit.snapshots")
        simulation.group.offsets.clear()
        assert simulation.start().logs("state_missing")


def test_an_owner_that_sleeps_through_compaction_does_not_call_the_state_lost():
    eager = {"snapshots": {"segment.ms": "500"}}
    with Simulation(HOME, partitions=1, snapshot_interval="1s", topic_settings=eager) as simulation:
        simulation.start().stop()
        fault = simulation.inject("freeze", at="reader.poll_records", seconds=30)
        sleeper = simulation.start(ready=False)
        simulation.until(lambda: fault.victim)
        simulation.start()
        for _ in range(30):
            simulation.send(CLICK)
            simulation.run(1)
        simulation.until(lambda: sleeper.logs("ready") or sleeper.error)
        assert sleeper.error is None
        assert simulation.counts()["a"] == (0, 30, 0)


def test_a_partition_that_comes_back_is_restored_if_another_agent_has_written_to_it():
    """The sleeper meets no fault, and opens a writer under another id, so nothing fences it."""
    name = next(each for each in "abcdef" if partition_for(each, 2) == 1)
    with Simulation({name: HOME["home"]}, partitions=2) as simulation:
        agents = simulation.start(), simulation.start()
        simulation.settle()
        other, sleeper = sorted(agents, key=lambda agent: agent.homes)
        simulation.inject("stall", at="member.poll", agent=sleeper, seconds=90)
        simulation.until(lambda: other.homes == [0, 1])
        simulation.send(CLICK | {"experiment": name})
        simulation.settle()
        other.stop()
        simulation.until(lambda: sleeper.homes == [0, 1])
        assert sleeper.logs("assigned")[-1]["restored"] == [0, 1]
        assert not sleeper.monitor.recoveries


def test_an_agent_that_loses_its_partitions_stops_waiting_for_the_registry():
    with Simulation(HOME, partitions=1) as simulation:
        waiting = simulation.start()
        simulation.registry_is_down = True
        simulation.send(as_avro(CLICK))
        assert "registry" in simulation.until(waiting.monitor.unready)
        while waiting.homes:
            simulation.start()
        simulation.run(1)
        assert waiting.monitor.unready() is None


def test_state_that_is_really_lost_stops_the_agent():
    with Simulation(HOME, partitions=1) as simulation:
        agent = simulation.start()
        simulation.send(CLICK)
        simulation.settle()
        agent.stop()
        (log,) = simulation.topic("snapshots").logs
        log.damage(log.history[-1].offset)
        successor = simulation.start(ready=False)
        error = simulation.until(lambda: successor.error)
        assert isinstance(error, StateError) and "lost or damaged" in str(error)
