"""`/healthz` and `/readyz` of an agent with no broker. test_brokers.py has a cluster come back."""

from tests.support.agents import Deployment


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
