"""A loaded group is rolled from each release to this code, one agent at a time."""

import pytest

from tests.faults.rig import CLIENTS, LIGHT_LOAD, Rig
from tests.support.agents import PRODUCT
from tests.support.clients import until
from tests.support.released import FIRST_RELEASE, RELEASES
from thompson_agent.snapshots.format import VERSION

pytestmark = pytest.mark.timeout(900)

IMPRESSION = {"type": "impression", "experiment": "banner", "decision_id": "before", "arm": "b"}
BEFORE = [
    IMPRESSION,
    {"experiment": "banner", "arm": "c", "trials": 1000, "successes": 7, "event_id": "before"},
    {"type": "request", "experiment": "banner", "request_id": "0"},
]


def has_learned_with_every_model_and_by_unit(views):
    models = {view.settings.model for view in views.values() if view.rewards}
    return models == {"bernoulli", "value", "contextual"} and views["users"].rewards


@pytest.mark.parametrize("release", RELEASES)
def test_a_rolling_upgrade_loses_and_doubles_nothing(
    apache_kafka, tmp_path, prefix, release, released
):
    is_first = release == FIRST_RELEASE
    options = LIGHT_LOAD | {"program": PRODUCT, "snapshot_interval": "1s"}
    options["released"] = RELEASES[release]
    with Rig(tmp_path, apache_kafka.bootstrap, prefix, **options) as rig:
        deployment = rig.deployment
        with rig.load:
            old = [rig.start(CLIENTS[n % 2], environment=released) for n in range(3)]
            rig.await_service()
            deployment.send(*BEFORE)
            until(lambda: deployment.counts("banner")["c"][2] >= 993)
            until(lambda: is_first or has_learned_with_every_model_and_by_unit(deployment.views()))
            rig.verifier.catch_up()
            assert set(rig.verifier.formats().values()) == {RELEASES[release]}

            for agent in old:
                # It must exit with 0. An old agent that was handed upgraded state would not.
                rig.stop(agent)
                rig.start()
                rig.await_service()
            answer = {"experiment": "banner", "decision_id": "before", "reward": 1}
            deployment.send(*BEFORE, answer)
        # The verifier expects the repeats to be dropped, and the reward to join.
        rig.verify()
        assert set(rig.verifier.formats().values()) == {VERSION}
