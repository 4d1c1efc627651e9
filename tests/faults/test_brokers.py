"""Connections break and brokers die under load, in a cluster of three behind a proxy."""

import pytest

from tests.faults import faults
from tests.faults.rig import LIGHT_LOAD, Rig, behind_a_proxy

pytestmark = pytest.mark.timeout(900)


def test_cut_commits_a_lost_leader_and_a_restart_of_the_cluster(
    needs_apache_kafka, tmp_path, prefix
):
    with (
        behind_a_proxy(3) as (cluster, proxy),
        Rig(
            tmp_path, cluster.bootstrap, prefix, window=6, session_timeout="4s", **LIGHT_LOAD
        ) as rig,
    ):
        rig.cluster, rig.proxy = cluster, proxy
        with rig.load:
            faults.scale_to(rig, 2)
            for agent in rig.agents:
                faults.cut(rig, agent, "Produce", "at once")
                faults.cut(rig, agent, "TxnOffsetCommit", "never")
                faults.cut(rig, agent, "EndTxn", "late")
                faults.cut(rig, agent, "EndTxn", "at once", outage=1)
            faults.lose_a_leader(rig)
            faults.kill_every_broker(rig)
        rig.verify()
