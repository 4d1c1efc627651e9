"""Agents die, freeze, join and leave under load. One of each client library runs at a time."""

import re

import pytest

from tests.faults import faults
from tests.faults.saboteur import DECIDED, STEPS
from tests.faults.verifier.topics import Archive

pytestmark = pytest.mark.timeout(900)


def test_a_kill_at_each_step_of_the_commit_and_the_snapshot(rig):
    with rig.load:
        faults.scale_to(rig, 2)
        for step in STEPS:
            faults.kill_at(rig, step, *rig.agents)
    verdict = rig.verify()

    # The kills did abort decisions, and not even those ids were issued again.
    written = Archive(rig.deployment.bootstrap, rig.prefix, "read_uncommitted")
    written.catch_up("decisions")
    values = b"".join(record.value for record in written.records["decisions"])
    ids = re.findall(rb'"decision_id":"(.*?)"', values)
    assert len(ids) == len(set(ids)) > verdict.decisions


def test_random_kills_and_frozen_owners_from_one_agent_to_three_and_back(rig):
    with rig.load:
        faults.scale_to(rig, 1)
        faults.scale_to(rig, 2)
        for agent, step in zip(rig.agents, (DECIDED, "commit: records written"), strict=True):
            faults.freeze_at(rig, step, agent)
        faults.scale_to(rig, 3)
        faults.freeze_at(rig, "commit: offsets sent", rig.random.choice(rig.agents))
        faults.kill(rig, rig.random.choice(rig.agents))
        faults.kill_while_restoring(rig, rig.random.choice(rig.agents))
        faults.scale_to(rig, 1)
    rig.verify()
