"""The faults. Each takes a rig under load, and returns once the agents are serving again."""

import json
import signal
import time
from contextlib import closing
from uuid import uuid4

from confluent_kafka import KafkaException, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewPartitions, OffsetSpec

from tests.faults.proxy import Cut
from tests.faults.rig import PATIENCE, delete_group, delete_topic
from tests.faults.saboteur import RESTORING
from tests.faults.verifier.topics import Archive
from tests.support.clients import until


def kill(rig, *agents):
    """At a random moment."""
    time.sleep(rig.random.random() / 2)
    for agent in agents:
        agent.kill()
    _replace(rig, agents)


def kill_at(rig, step, *agents):
    for agent in agents:
        rig.order(agent, step=step)
    _replace(rig, agents)


def kill_while_restoring(rig, agent):
    """The successor of a killed agent dies too."""
    agent.kill()
    rig.bury(agent)
    _replace(rig, [rig.start(order={"step": RESTORING})])


def damage_a_snapshot(rig, agent):
    """One record of it is wrong, and the agent dies before it can write another."""
    before = len(rig.logs("state_damaged"))
    rig.order(agent, damage="snapshot")
    _replace(rig, [agent])
    assert len(rig.logs("state_damaged")) > before


def freeze_at(rig, step, agent):
    """The agent wakes up in mid-transaction after others have taken over and moved on."""
    if len(rig.agents) == 1:
        scale_to(rig, 2)
    others = [each for each in rig.agents if each is not agent]
    assignments = len(agent.logs("assigned"))
    rig.order(agent, step=step, signal="SIGSTOP")
    until(lambda: not agent.order.exists(), PATIENCE)
    rig.await_service(*others)
    agent.process.send_signal(signal.SIGCONT)
    agent.await_log("assigned", assignments + 1)
    rig.await_service()


def scale_to(rig, count):
    while len(rig.agents) < count:
        rig.start()
    rig.stop(*rig.random.sample(rig.agents, len(rig.agents) - count))
    rig.await_service()


def resize(rig):
    scale_to(rig, rig.random.choice([count for count in (1, 2, 3) if count != len(rig.agents)]))


def add_partitions(rig, *names):
    more = [NewPartitions(f"{rig.prefix}.{n}", len(rig.partitions(n)) + 1) for n in names]
    rig.await_all(rig.admin.create_partitions(more))
    rig.await_service()


def delete_the_group(rig):
    """Its offsets go with it. Kafka allows this only once every agent has left."""
    count = len(rig.agents)
    rig.stop(*rig.agents)
    delete_group(rig.deployment)
    scale_to(rig, count)


def compact(rig):
    """Waits until the cleaner has removed state from every partition, then kills every agent."""

    def present():
        archive = Archive(rig.deployment.bootstrap, rig.prefix)
        archive.catch_up("snapshots")
        return {(each.partition, each.offset) for each in archive.records["snapshots"]}

    before = present()
    rig.configure("snapshots", {"segment.ms": 500, "min.cleanable.dirty.ratio": 0.01})
    homes = {partition for partition, _ in before}
    until(lambda: time.sleep(0.5) or {p for p, _ in before - present()} == homes, PATIENCE)
    rig.configure("snapshots", {"segment.ms": 600_000})
    kill(rig, *rig.agents)


def expire(rig, name):
    """Retention removes all that the topic holds. Nothing may be writing to it."""
    places = [TopicPartition(f"{rig.prefix}.{name}", number) for number in rig.partitions(name)]

    def offsets(which):
        found = rig.await_all(rig.admin.list_offsets(dict.fromkeys(places, which)))
        return {place.partition: each.offset for place, each in found.items()}

    rig.configure(name, {"retention.ms": 1})
    until(lambda: offsets(OffsetSpec.earliest()) == offsets(OffsetSpec.latest()), PATIENCE)
    rig.configure(name, {"retention.ms": -1})


def make_the_rewards_anew(rig):
    """The topic grows past its old offsets while the agents are frozen. The load must be off."""
    topic, numbers = f"{rig.prefix}.rewards", list(rig.partitions("rewards"))
    latest = {TopicPartition(topic, number): OffsetSpec.latest() for number in numbers}
    # A new client, since an old one may remember the leaders of an earlier topic of this name.
    with AdminClient({"bootstrap.servers": rig.deployment.bootstrap, "log_level": 0}) as admin:
        ends = rig.await_all(admin.list_offsets(latest))
    for agent in rig.agents:
        agent.process.send_signal(signal.SIGSTOP)
    delete_topic(rig.deployment, "rewards")
    rig.create_rewards(len(numbers))
    rig.verifier.archive.rewind("rewards")
    settings = {"bootstrap.servers": rig.deployment.bootstrap, "queue.buffering.max.messages": 0}
    with closing(Producer(settings | {"enable.idempotence": True})) as producer:
        for place, end in ends.items():
            reward = {"experiment": "banner", "arm": "a", "reward": 1, "n": rig.load.mark()}
            # A tombstone holds no event.
            for value in [json.dumps(reward), *[None] * end.offset]:
                producer.produce(topic, value, partition=place.partition)
        assert not producer.flush(PATIENCE)
    for agent in rig.agents:
        agent.process.send_signal(signal.SIGCONT)


def throttle(rig):
    """A burst of requests meets a quota that takes several seconds to let their answers through."""

    def throttled():
        name = "bandit_throttled_seconds_total"
        return sum(agent.metric(name, direction="write") for agent in rig.agents)

    before = throttled()
    with rig.cluster.quota(producer_byte_rate=131072 // len(rig.cluster.nodes)):
        burst = {"type": "request", "experiment": "news", "count": 3000}
        rig.deployment.send(burst | {"request_id": str(rig.load.mark())}, topic="requests")
        until(lambda: throttled() > before + 1, PATIENCE)
    rig.await_service()


def rotate_the_password(rig):
    """Agents that log in take over. Their password changes on the broker, and then in its file."""
    file, first, second = rig.deployment.directory / "password", uuid4().hex, uuid4().hex
    rig.cluster.set_password("agent", first)
    file.write_text(first)
    login = {"sasl_username": "agent", "sasl_password_file": str(file)}
    _restart_with(rig, rig.cluster.login("SCRAM-SHA-512") | login)
    rig.cluster.set_password("agent", second)
    for agent in rig.agents:
        until(lambda agent=agent: "or password" in agent.get("/readyz")[1], PATIENCE)
    file.write_text(second)
    for agent in rig.agents:
        until(lambda agent=agent: agent.get("/readyz")[0] == 200, PATIENCE)
    rig.await_service()
    _restart_with(rig, {})


def lose_the_registry(rig):
    """New agents meet Avro while the schema registry is down, and wait for it."""
    waits = len(rig.logs("registry_unavailable"))
    rig.registry.is_down, count = True, len(rig.agents)
    rig.stop(*rig.agents)
    for _ in range(count):
        rig.start()
    until(lambda: len(rig.logs("registry_unavailable")) > waits, PATIENCE)
    rig.registry.is_down = False
    rig.await_service()


def cut(rig, agent, request, delivered, outage=0):
    """Breaks a connection during a commit. See `Cut`."""
    rig.proxy.cut = Cut(f"{rig.prefix}-{rig.homes(agent)[0]}", request, delivered, outage)
    until(lambda: rig.proxy.cut.done, PATIENCE)
    time.sleep(outage)
    rig.await_service()


def lose_a_leader(rig):
    """Kills the broker that leads a partition of the state. The agents carry on without it."""
    node = rig.random.choice(list(rig.partitions("snapshots").values())).leader
    rig.cluster.kill(node)
    rig.await_service()
    rig.cluster.start(node)
    _await_replicas(rig)


def restart_a_broker(rig):
    rig.cluster.restart(rig.random.choice(rig.cluster.nodes))
    _await_replicas(rig)


def kill_every_broker(rig):
    for node in rig.cluster.nodes:
        rig.cluster.kill(node)
    for agent in rig.agents:
        until(lambda agent=agent: agent.get("/readyz")[0] == 503, PATIENCE)
        assert agent.get("/healthz")[0] == 200
    rig.cluster.start(*rig.cluster.nodes)
    _await_replicas(rig)
    for agent in rig.agents:
        until(lambda agent=agent: agent.get("/readyz")[0] == 200, PATIENCE)


def _restart_with(rig, settings):
    count, rig.settings = len(rig.agents), settings
    rig.stop(*rig.agents)
    scale_to(rig, count)


def _replace(rig, agents):
    count = len(rig.agents)
    rig.bury(*agents)
    scale_to(rig, count)


def _await_replicas(rig):
    def in_step():
        time.sleep(0.2)
        try:
            topics = rig.admin.list_topics(timeout=5).topics.values()
        except KafkaException:
            return False
        partitions = [each for topic in topics for each in topic.partitions.values()]
        return partitions and all(len(each.isrs) == len(each.replicas) for each in partitions)

    until(in_step, PATIENCE)
    rig.await_service()
