import subprocess

from click.testing import CliRunner

from tests.support.agents import PRODUCT, Deployment
from tests.support.clients import Clients, until
from thompson_agent.cli import main
from thompson_agent.demo import show

ARMS = {"arms": ["good", "bad"], "reward_range": [1, 5], "true_means": {"good": 4, "bad": 1}}
EXPERIMENTS = {
    f"{decide} {feedback}": ARMS | {"decide": decide, "feedback": feedback, "window": "10s"}
    for decide in ("on_reward", "on_request")
    for feedback in ("explicit", "implicit")
}


def test_visitors_wait_for_an_agent_and_play_every_kind_of_experiment(broker, prefix, tmp_path):
    experiments = EXPERIMENTS | {"real": {"arms": ["a"], "decide": "on_request"}}
    log = tmp_path / "visitors.log"
    with (
        Deployment(tmp_path, broker.bootstrap, prefix, experiments, client="librdkafka") as kafka,
        log.open("w") as output,
    ):
        options = ["--config", kafka.config_path, "--visitors-only", "--keep-going"]
        visitors = subprocess.Popen([*PRODUCT, "demo", *options], stdout=output, stderr=output)
        try:
            until(lambda: "does not exist" in log.read_text())
            agent = kafka.start()
            for name in EXPERIMENTS:
                won = {"name": "bandit_posterior_successes", "experiment": name}
                until(lambda won=won: agent.metric(**won) > 50)
            visitors.terminate()
            assert visitors.wait(60) == 0, log.read_text()
        finally:
            visitors.kill()
            visitors.wait()

        (clicks,) = (line for line in log.read_text().splitlines() if "visitors made" in line)
        sent = int(clicks.split()[3].replace(",", ""))
        until(lambda: agent.metric("bandit_posterior_successes") == sent)
        assert all(kafka.counts(name)["bad"][1] == 0 for name in EXPERIMENTS)
        assert kafka.counts("real") == {"a": (0, 0, 0)}
        assert agent.metric("bandit_dead_letters_total") == 0


def test_visitors_give_up_where_no_agent_answers(broker, prefix, tmp_path, monkeypatch):
    monkeypatch.setattr(show, "_QUIET_SECONDS", 0.1)
    monkeypatch.setattr(show, "_PATIENCE_SECONDS", 0.2)
    config = Deployment(tmp_path, broker.bootstrap, prefix, EXPERIMENTS).config_path
    with Clients(broker.bootstrap, "kafka-python", prefix) as clients:
        for name in ("decisions", "requests", "rewards"):
            clients.topic(name)
    result = CliRunner().invoke(main, ["demo", "--config", str(config), "--visitors-only"])
    assert result.exit_code == 1 and "no agent answers" in result.output
