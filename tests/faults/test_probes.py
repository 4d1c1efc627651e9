"""`/healthz` and `/readyz` of an agent in trouble. test_brokers.py has a cluster come back."""

from tests.support.agents import Deployment
from tests.support.clients import until
from thompson_agent.demo.processes import LOOPBACK, free_ports


def test_a_stalled_loop_fails_healthz_until_it_moves_again(rig):
    rig.deployment.sections["http"]["stall_after"] = "1s"
    rig.deployment.write_config()
    agent = rig.start()
    with rig.load:
        rig.await_service()
        rig.order(agent, step="commit: records written", stall=True)
        until(lambda: agent.get("/healthz")[0] == 503)
        agent.order.unlink(missing_ok=True)
        until(lambda: agent.get("/healthz")[0] == 200)
        rig.await_service()


def test_an_unreachable_broker_fails_readyz_and_is_tried_again(tmp_path, prefix, client_name):
    nowhere = f"{LOOPBACK}:{free_ports(1)[0]}"
    experiments, log = {"home": {"arms": ["a"]}}, {"log": {"level": "debug"}}
    with Deployment(tmp_path, nowhere, prefix, experiments, log, client=client_name) as deployment:
        agent = deployment.start(ready=False)
        agent.await_log("broker_fault", 2)
        status, why = agent.get("/readyz")
        assert status == 503 and nowhere in why
        assert agent.get("/healthz")[0] == 200
        assert [line["level"] for line in agent.logs("broker_fault")[:2]] == ["error", "debug"]
        assert agent.stop() == 0
