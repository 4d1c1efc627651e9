"""A loaded group is rolled from the first release to this code, one agent at a time."""

import pytest

from tests.faults.rig import CLIENTS, Rig
from tests.support.agents import PRODUCT
from tests.support.clients import until

pytestmark = pytest.mark.timeout(900)

IMPRESSION = {"type": "impression", "experiment": "banner", "decision_id": "before", "arm": "b"}
BEFORE = [
    IMPRESSION,
    {"experiment": "banner", "arm": "c", "trials": 1000, "successes": 7, "event_id": "before"},
    {"type": "request", "experiment": "banner", "request_id": "0"},
]


def test_a_rolling_upgrade_loses_and_doubles_nothing(apache_kafka, tmp_path, prefix, released):
    with Rig(tmp_path, apache_kafka.bootstrap, prefix, program=PRODUCT, released=True) as rig:
        deployment = rig.deployment
        with rig.load:
            old = [rig.start(CLIENTS[n % 2], environment=released) for n in range(3)]
            rig.await_service()
            deployment.send(*BEFORE)
            until(lambda: deployment.counts("banner")["c"][2] >= 993)
            rig.verifier.catch_up()
            assert set(rig.verifier.formats().values()) == {1}

            for agent in old:
                # It must exit with 0. An old agent that was handed upgraded state would not.
                rig.stop(agent)
                rig.start()
                rig.await_service()
            answer = {"experiment": "banner", "decision_id": "before", "reward": 1}
            deployment.send(*BEFORE, answer)
        # The verifier expects the repeats to be dropped, and the reward to join.
        rig.verify()
        assert set(rig.verifier.formats().values()) == {2}
