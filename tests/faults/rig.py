"""Agents under load, with the means to break them and a verifier to judge the result."""

import itertools
import json
import os
import random
import sys
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from confluent_kafka.admin import (
    AdminClient,
    AlterConfigOpType,
    ConfigEntry,
    ConfigResource,
    NewTopic,
)

from tests.faults.load import Load
from tests.faults.proxy import Proxy
from tests.faults.registry import Registry
from tests.faults.traffic import sections
from tests.faults.verifier import Verifier
from tests.faults.verifier.weights import posteriors_of
from tests.support.agents import Deployment
from tests.support.brokers_managed import ManagedKafka
from tests.support.clients import until

CLIENTS = ("kafka-python", "librdkafka")
CHECKOUT = Path(__file__).parents[2]
HOMES = 3
SABOTEUR = (sys.executable, "-m", "tests.faults.saboteur")
PATIENCE = 150
LIGHT_LOAD = {"pause": 0.4, "snapshot_interval": "3s"}
"""A `Rig`'s options for tests. Their faults wait for a commit to strike, so few commits will do."""


@contextmanager
def behind_a_proxy(brokers):
    """A cluster of its own, and the proxy that every client reaches it through."""
    with (
        closing(Proxy(brokers)) as proxy,
        ManagedKafka(brokers, advertised_ports=proxy.ports) as own,
    ):
        proxy.forward_to(own.ports)
        yield own, proxy


def delete_group(deployment):
    """With a new client each time: an old one sticks to a coordinator that has moved."""

    def deleted():
        with AdminClient({"bootstrap.servers": deployment.bootstrap, "log_level": 0}) as admin:
            (answer,) = admin.delete_consumer_groups([deployment.prefix]).values()
            return not answer.exception()

    until(deleted, PATIENCE)


def delete_topic(deployment, name):
    topic = f"{deployment.prefix}.{name}"
    with AdminClient({"bootstrap.servers": deployment.bootstrap}) as admin:
        admin.delete_topics([topic])[topic].result(PATIENCE)
        until(lambda: topic not in admin.list_topics(timeout=PATIENCE).topics)


class Rig(ExitStack):
    """Use it in a `with`. `window` is the seconds of the implicit experiments.

    `pause` is the seconds between two ticks of the traffic.
    With `released`, a release's state format, the config and the traffic keep to what it knows.
    """

    def __init__(
        self,
        directory,
        bootstrap,
        prefix,
        *,
        seed=1,
        window=2,
        pause=0.1,
        program=SABOTEUR,
        released=0,
        **kafka,
    ):
        super().__init__()
        self.random, self.prefix = random.Random(seed), prefix
        self.cluster = self.proxy = None
        self.agents = []
        """Those that are meant to be running."""
        self.settings = {}
        """Those of `[kafka]` that agents get from now on, in place of the config's."""
        self._program = program
        config = sections(window, released)
        self.registry = self.enter_context(Registry())
        if released != 1:
            config["schema_registry"] = {"url": self.registry.url}
        kafka = {"partitions": HOMES, "session_timeout": "2s", "snapshot_interval": "1s"} | kafka
        self.deployment = self.enter_context(
            Deployment(directory, bootstrap, prefix, config.pop("experiments"), config, **kafka)
        )
        self.verifier = Verifier(self.deployment.sections)
        self.admin = self.enter_context(
            AdminClient({"bootstrap.servers": bootstrap, "log_level": 0})
        )
        self.create_rewards(4)
        self.await_all(self.admin.create_topics([NewTopic(f"{prefix}.requests", 2)]))
        self.load = self.enter_context(closing(Load(bootstrap, prefix, seed, window, released)))
        self.load.pause = pause

    def create_rewards(self, partitions):
        settings = {"message.timestamp.type": "LogAppendTime"}
        topic = NewTopic(f"{self.prefix}.rewards", partitions, config=settings)
        self.await_all(self.admin.create_topics([topic]))

    def start(self, client=None, order=None, unfenced=False, environment=None):
        """Starts one more agent and does not wait for it. The client libraries stay in balance."""
        deployment = self.deployment
        running, ever = ([each.client for each in of] for of in (self.agents, deployment.agents))
        client = client or min(CLIENTS, key=lambda each: (running.count(each), ever.count(each)))
        path = deployment.directory / f"order-{len(deployment.agents)}.json"
        if order:
            path.write_text(json.dumps(order))
        environment = {
            "THOMPSON_AGENT_KAFKA__CLIENT": client,
            "SABOTEUR_ORDER": str(path),
            "SABOTEUR_UNFENCED": "1" * unfenced,
            "PYTHONPATH": os.pathsep.join([str(CHECKOUT / "agent"), str(CHECKOUT)]),
            "OPENBLAS_NUM_THREADS": "1",
        } | (environment or {})
        if unfenced:  # Nor may a timeout end its transaction, however long it is frozen.
            environment["THOMPSON_AGENT_KAFKA__REQUEST_TIMEOUT"] = "5m"
            environment["THOMPSON_AGENT_KAFKA__TRANSACTION_TIMEOUT"] = "10m"
        environment |= {f"THOMPSON_AGENT_KAFKA__{k.upper()}": v for k, v in self.settings.items()}
        agent = deployment.start(ready=False, program=self._program, environment=environment)
        agent.client, agent.order = client, path
        self.agents.append(agent)
        return agent

    def order(self, agent, **fields):
        """See the saboteur. The file is gone once the order has been carried out."""
        draft = agent.order.with_suffix(".draft")
        draft.write_text(json.dumps(fields))
        draft.rename(agent.order)

    def stop(self, *agents):
        for agent in agents:
            self.agents.remove(agent)
            agent.process.terminate()
        for agent in agents:
            assert agent.process.wait(PATIENCE) == 0, agent.log_path.read_text()

    def bury(self, *agents):
        """Waits for agents that are being killed."""
        for agent in agents:
            self.agents.remove(agent)
        for agent in agents:
            assert agent.process.wait(PATIENCE) < 0, agent.log_path.read_text()

    def homes(self, agent):
        """Those of its last assignment."""
        assigned = agent.logs("assigned")
        return assigned[-1]["partitions"] if assigned else []

    def await_service(self, *agents):
        """Waits until these agents, or all, share the homes and every experiment is answering."""
        agents, mark = agents or self.agents, self.load.mark()

        def serving():
            for agent in self.agents:
                assert agent.process.poll() is None, agent.log_path.read_text()
            if not self.load.answered_since(mark):
                return False
            shares = [self.homes(agent) for agent in agents]
            return all(shares) and sorted(itertools.chain(*shares)) == list(range(HOMES))

        until(serving, PATIENCE)

    def logs(self, event):
        """Of every agent there has been."""
        return [line for agent in self.deployment.agents for line in agent.logs(event)]

    def verify(self):
        """The load must have stopped. Fails on any finding."""
        verdict = self.verifier.verify()
        findings = verdict.findings or self.verifier.verify_posteriors(self.restored_posteriors())
        assert not findings, "\n".join([f"{len(findings)}:", *findings[:20]])
        assert all(verdict[1:]), f"too little happened to judge: {verdict}"
        for agent in self.deployment.agents:
            assert "Traceback" not in (log := agent.log_path.read_text()), log
        return verdict

    def configure(self, name, settings):
        """Changes a topic's settings."""
        entries = [
            ConfigEntry(key, str(value), incremental_operation=AlterConfigOpType.SET)
            for key, value in settings.items()
        ]
        topic = ConfigResource("topic", f"{self.prefix}.{name}", incremental_configs=entries)
        self.await_all(self.admin.incremental_alter_configs([topic]))

    def partitions(self, name):
        topic = f"{self.prefix}.{name}"
        return self.admin.list_topics(topic, 30).topics[topic].partitions

    def restored_posteriors(self):
        return posteriors_of(self.deployment.views())

    @staticmethod
    def await_all(futures):
        return {key: future.result(PATIENCE) for key, future in futures.items()}
