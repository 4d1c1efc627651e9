"""Agents die, freeze, join and leave under load."""

import re

import pytest

from tests.faults import faults
from tests.faults.saboteur import DECIDED, small_records
from tests.faults.verifier.state import frame_of
from tests.faults.verifier.topics import Archive
from tests.simulation.simulation import Simulation

pytestmark = pytest.mark.timeout(900)

STEPS = {
    "first record written": ("kill", "writer.flush", lambda written, _: len(written) == 1),
    "outputs written before any state": (
        "kill",
        "writer.flush",
        lambda written, _: "decisions" in written and "delta" not in written,
    ),
    "state written before any decision": (
        "kill",
        "writer.flush",
        lambda written, _: "delta" in written and "decisions" not in written,
    ),
    "state half written": (
        "kill",
        "writer.flush",
        lambda written, unsent: {"delta", "snapshot"} & set(written) & set(unsent),
    ),
    "records written": ("kill", "writer.send_offsets", lambda *_: True),
    "offsets sent": ("kill", "writer.commit", lambda *_: True),
    "committed": ("kill after", "writer.commit", lambda *_: True),
}
"""The fault, its call, and what must hold of the transaction's written and unsent records."""


def decision_ids(records):
    return re.findall(rb'"decision_id":"(.*?)"', b"".join(each.value for each in records))


def test_kills_and_frozen_owners_from_one_agent_to_three_and_back(rig):
    """On Apache Kafka, with an agent of each client library."""
    with rig.load:
        faults.scale_to(rig, 1)
        faults.scale_to(rig, 2)
        faults.add_partitions(rig, "rewards", "requests", "decisions", "dead-letters")
        faults.kill_at(rig, "commit: offsets sent", *rig.agents)
        for agent, step in zip(rig.agents, (DECIDED, "commit: records written"), strict=True):
            faults.freeze_at(rig, step, agent)
        faults.scale_to(rig, 3)
        faults.freeze_at(rig, "commit: offsets sent", rig.random.choice(rig.agents))
        faults.kill(rig, rig.random.choice(rig.agents))
        faults.kill_while_restoring(rig, rig.random.choice(rig.agents))
        faults.scale_to(rig, 1)
    verdict = rig.verify()

    # The kills did abort decisions, and not even those ids were issued again.
    written = Archive(rig.deployment.bootstrap, rig.prefix, "read_uncommitted")
    written.catch_up("decisions")
    ids = decision_ids(written.records["decisions"])
    assert len(ids) == len(set(ids)) > verdict.decisions


def kind_of(topic, value):
    name = topic.removeprefix("bandit.")
    return name if name != "snapshots" else "snapshot" if frame_of(value).full else "delta"


def contents(simulation, writer):
    """The kinds of the records that the open transaction has written, and has yet to send."""
    transaction = writer.coordinator.open
    written = [
        kind_of(name, entry.value)
        for name, topic in simulation.broker.topics.items()
        for log in topic.logs
        if transaction and log in transaction.logs
        for entry in log.history
        if entry.transaction is transaction
    ]
    unsent = [
        kind_of(topic, value)
        for (topic, _), records in writer.unsent.items()
        for (_, _, value, _), _ in records
    ]
    return written, unsent


def kill_both_at(simulation, step, at_stake):
    """Each of two agents dies at this step of a transaction that holds such a record."""
    kind, call, fits = STEPS[step]

    def is_due(writer):
        written, unsent = contents(simulation, writer)
        return at_stake in written + unsent and fits(written, unsent)

    agents = simulation.keep_running(2)
    for agent in agents:
        simulation.inject(kind, at=call, agent=agent, when=is_due)
    simulation.until(lambda: simulation.play() or not any(each.is_alive for each in agents))
    assert not simulation.faults.armed


def test_a_kill_at_each_step_of_the_commit_and_the_snapshot():
    with small_records(), Simulation(snapshot_interval="1s") as simulation:
        for step in STEPS:
            kill_both_at(simulation, step, "decisions")
            if "before any" not in step:
                kill_both_at(simulation, step, "snapshot")
        simulation.keep_running(2)
        verdict = simulation.verify()

        # The kills did abort decisions, and not even those ids were issued again.
        logs = simulation.topic("decisions").logs
        ids = decision_ids(entry for log in logs for entry in log.history)
        assert len(ids) == len(set(ids)) > verdict.decisions
