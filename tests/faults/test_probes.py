"""`/healthz` and `/readyz` of an agent in trouble. test_brokers.py has a cluster come back."""

from tests.support.agents import Deployment
from tests.support.clients import until


def test_a_stalled_loop_fails_healthz_and_a_rebalance_that_waits_for_it_readyz(rig):
    rig.deployment.sections["http"]["stall_after"] = "2s"
    rig.deployment.write_config()
    with rig.load:
        stalled, waiting = rig.start(), rig.start()
        rig.await_service()
        rig.order(stalled, step="commit: committed", stall=True)
        until(lambda: stalled.get("/healthz")[0] == 503)
        rig.start()
        until(lambda: waiting.get("/readyz") == (503, "joining the consumer group\n"))
        stalled.order.unlink()
        until(lambda: stalled.get("/healthz")[0] == waiting.get("/readyz")[0] == 200)
        rig.await_service()


def test_an_unreachable_broker_fails_readyz_and_is_tried_again(
    tmp_path, prefix, client_name, unused_address
):
    experiments, log = {"home": {"arms": ["a"]}}, {"log": {"level": "debug"}}
    with Deployment(
        tmp_path, unused_address, prefix, experiments, log, client=client_name
    ) as deployment:
        agent = deployment.start(ready=False)
        agent.await_log("broker_fault", 2)
        status, why = agent.get("/readyz")
        assert status == 503 and unused_address in why
        assert agent.get("/healthz")[0] == 200
        assert [line["level"] for line in agent.logs("broker_fault")[:2]] == ["error", "debug"]
        assert agent.stop() == 0
