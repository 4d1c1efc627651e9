import subprocess
import sys

from tests.support.clients import until
from thompson_agent.core import limits

FORKING_SERVER = """
import os, sys
from thompson_agent.client import Client

client = Client(sys.argv[1], topic_prefix=sys.argv[2], client=sys.argv[3], seed=1)
assert client.wait_for("home", 90)
client.choose("home", segment="sent")
assert client.flush(90)
client.choose("home", segment="queued")
name, children = "parent", []
for child in ("first", "second"):
    if not (pid := os.fork()):
        name, children = child, []
        break
    children.append(pid)
assert all(os.waitpid(pid, 0)[1] == 0 for pid in children)
for _ in range(100):
    client.choose("home", segment=name)
assert client.flush(90)
client.reward(name, experiment="home")
assert client.wait_for("published after the fork", 90)
client.choose("home", segment="at exit")
"""


def test_a_full_queue_drops_impressions_first_and_delivers_the_rest(open_topics, caplog):
    with open_topics() as topics:
        client = topics.serving(max_queued=100)
        assert "rewards does not exist" in until(
            lambda: "rewards" in (fault := client.stats().fault or "") and fault
        )
        decisions = [client.choose("home", fallback="a") for _ in range(120)]
        assert [client.reward(each) for each in decisions[:15]] == [True] * 10 + [False] * 5
        assert client.stats()[:4] == (0, 100, 30, 5)
        assert not client.flush(0.01)
        assert caplog.text.count("the queue is full") == 1

        topics.create()
        assert client.flush(90)
        kept = [each.decision_id for each in decisions[:90] + decisions[:10]]
        assert [event["decision_id"] for event in topics.events()] == kept
        until(lambda: client.stats().fault is None)

        client.close()
        assert not client.reward(client.choose("home", fallback="a"))
        assert client.stats()[:4] == (100, 0, 31, 6)


def test_the_longest_names_fit_in_a_message(topics_on_each):
    topics = topics_on_each
    name = "\x01" * limits.ID_LENGTH  # JSON takes six bytes for each.
    experiment = "😀" * limits.ID_LENGTH
    client = topics.serving()
    for _ in range(400):
        client.reward(
            client.choose(experiment, segment=name, fallback=name, unit=name),
            event_id=name,
            unit=name,
        )
    assert client.flush(90)
    assert len(topics.events(experiment)) == 800


def test_the_largest_contexts_fit_in_a_message(topics_on_each):
    topics = topics_on_each
    context = {f"{number:0>256}": "\x01" * limits.ID_LENGTH for number in range(limits.FEATURES)}
    client = topics.serving(experiments=())
    # The impressions of a slate are queued together, and so they are sent together.
    client.slate("home", 12, context=context, fallback=range(12))
    client.reward(experiment="home", arm="a")
    assert client.flush(90), client.stats().fault
    assert [event.get("context") for event in topics.events()] == [context] * 12 + [None]


def test_forked_workers_send_their_own_events_once_and_flush_at_exit(topics_on_each):
    topics, settings = topics_on_each, topics_on_each.settings
    topics.publish({"a": 0.5, "b": 0.5})
    arguments = [settings.bootstrap_servers, settings.topic_prefix, settings.client]
    with subprocess.Popen([sys.executable, "-c", FORKING_SERVER, *arguments]) as server:
        try:
            until(lambda: sum(event["type"] == "reward" for event in topics.events()) == 2)
            topics.publish({"a": 1.0}, "published after the fork")
            assert server.wait(90) == 0
        finally:
            server.kill()

    shown = [event for event in topics.events() if event["type"] == "impression"]
    assert len({event["decision_id"] for event in shown}) == len(shown) == 305
    arms = {}
    for event in shown:
        arms.setdefault(event["segment"], []).append(event["arm"])
    assert [len(arms[name]) for name in ("sent", "queued", "at exit")] == [1, 1, 3]
    assert len({tuple(arms[name]) for name in ("parent", "first", "second")}) == 3
