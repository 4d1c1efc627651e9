import time

from tests.support.clients import until
from thompson_agent.client import follower
from thompson_agent.demo.broker import embedded_broker

A, B, C = {"a": 1.0}, {"b": 1.0}, {"c": 1.0}


def test_segments_come_and_go_over_the_experiments_allocation(topics_on_each):
    topics, client = topics_on_each, topics_on_each.serving()
    topics.publish(A)
    assert client.wait_for("home", 90)
    assert client.choose("home", segment="fr").arm == "a"
    topics.publish(B, segment="fr")
    until(lambda: client.choose("home", segment="fr").arm == "b")
    assert client.choose("home").arm == "a"
    topics.publish(None, segment="fr")
    until(lambda: client.choose("home", segment="fr").arm == "a")
    topics.publish(None)
    until(lambda: client.choose("home", fallback="z").arm == "z")


def test_history_is_never_served(topics, monkeypatch):
    monkeypatch.setattr(follower, "_POLL_RECORDS", 1)
    monkeypatch.setattr(follower, "_STALL_SECONDS", 90)
    built = []
    build = follower.Allocation.of_weights
    monkeypatch.setattr(
        follower.Allocation, "of_weights", lambda each: built.append(each) or build(each)
    )
    for allocation in (A, B, C):
        topics.publish(allocation)
    assert topics.serving().wait_for("home", 90)
    assert built == [C]


def test_an_open_transaction_is_neither_served_nor_waited_for(apache_kafka, topics, monkeypatch):
    monkeypatch.setattr(follower, "_STALL_SECONDS", 0.2)
    topics.publish(A)
    dying = topics.writer("agent")
    dying.begin()
    topics.publish(B, writer=dying)
    client = topics.serving()
    assert client.wait_for("home", 50)
    topics.writer("agent")  # Its successor, which aborts the transaction.
    topics.publish(C, "later")
    assert client.wait_for("later", 90)
    assert client.allocation("home") == A


def test_a_key_that_moved_to_another_partition_keeps_its_newest(topics):
    for experiment, partitions in [("up", (0, 1)), ("down", (1, 0))]:
        for partition, allocation in zip(partitions, (A, B), strict=True):
            topics.publish(allocation, experiment, partition=partition)
            time.sleep(0.002)
    client = topics.serving()
    assert client.wait_for("up", 90) and client.wait_for("down", 90)
    assert client.allocation("up") == client.allocation("down") == B


def test_junk_and_unfollowed_experiments_are_passed_over(topics, caplog):
    topics.publish(A)
    client = topics.serving(experiments=["home", "later"])
    assert client.wait_for("home", 90)
    junk = [b"\xff", b"[]", b"{}", b'{"probabilities": [1]}', {"a": "1"}, {"a": -1}, {"a": 0}]
    for number, value in enumerate(junk, 1):
        topics.publish(value)
        until(lambda number=number: caplog.text.count("is no allocation") == number)
    topics.publish(B, "other")
    topics.publish(C, "later")
    assert client.wait_for("later", 90)
    assert (client.allocation("home"), client.allocation("other")) == (A, {})


def test_reconnecting_forgets_what_the_topic_no_longer_holds(topics):
    topics.publish(A)
    known = follower.LatestAllocations({("gone", None): follower.Allocation(B)})
    thread = follower.Follower(topics.settings, None, known).thread
    thread.start()
    try:
        until(lambda: set(known) == {("home", None)})
    finally:
        thread.stop()


def test_the_last_allocation_outlives_the_broker(open_topics, client_name):
    with embedded_broker() as bootstrap:
        topics = open_topics(client_name, bootstrap).create()
        topics.publish(A)
        client = topics.serving()
        assert client.wait_for("home", 90)
    with topics:
        client.choose("home")
        assert bootstrap in until(lambda: client.stats().fault)
        assert client.choose("home", fallback="z").arm == "a"
        client.close(0)
        assert client.stats()[:4] == (0, 0, 2, 0)
