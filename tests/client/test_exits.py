"""Every event reaches Kafka however its process ends, short of being killed."""

import json
import os
import socket
import subprocess
import sys
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from pathlib import Path

import pytest

from tests.support.clients import until

CONNECT = """
import json, os
from thompson_agent.client import Client, KafkaSettings

client = Client(KafkaSettings(**json.loads(os.environ["KAFKA_SETTINGS"])))

def serve():
    for _ in range(100):
        client.choose("home", fallback="a")
"""
SCRIPTS = {
    "at once": CONNECT + "serve()",
    "under gevent": "from gevent import monkey; monkey.patch_all()" + CONNECT + "serve()",
    "in a worker of multiprocessing": CONNECT
    + "import multiprocessing; multiprocessing.get_context('fork').Process(target=serve).start()",
    "in an exit handler of a forked child": CONNECT
    + "import atexit\nos.wait() if os.fork() else atexit.register(serve)",
}


def environment(topics):
    settings = topics.settings.model_dump_json(exclude_unset=True)
    return os.environ | {"KAFKA_SETTINGS": settings, "PYTHONPATH": str(Path(__file__).parent)}


@contextmanager
def web_server(topics, *arguments):
    """Runs a server on a socket of ours, yields a function that asks it, and ends it by SIGTERM."""

    def ask():
        # A worker that is being recycled may hang up on a request.
        with closing(HTTPConnection(*listener.getsockname(), timeout=90)) as connection:
            try:
                connection.request("GET", "/")
                return json.load(connection.getresponse())
            except ConnectionError:
                return None

    with socket.create_server(("127.0.0.1", 0)) as listener:
        command = [sys.executable, "-m", *(a.format(fd=listener.fileno()) for a in arguments)]
        options = {"env": environment(topics), "pass_fds": [listener.fileno()]}
        with subprocess.Popen(command, **options) as server:
            try:
                yield lambda: until(ask)
            finally:
                server.terminate()
                server.wait(90)


def assert_delivered(topics, answers):
    delivered = {event["decision_id"] for event in topics.events()}
    assert {answer["decision_id"] for answer in answers} - delivered == set()


@pytest.mark.parametrize("script", SCRIPTS)
def test_a_script_that_just_ends(topics_on_each, script):
    command = [sys.executable, "-W", "ignore::DeprecationWarning", "-c", SCRIPTS[script]]
    ended = subprocess.run(command, env=environment(topics_on_each), capture_output=True, text=True)
    assert ended.returncode == 0 and "Traceback" not in ended.stderr, ended.stderr
    assert len({event["decision_id"] for event in topics_on_each.events()}) == 100


def test_background_threads_import_nothing_that_a_fork_could_cut_short(topics_on_each):
    script = f"""
import sys, threading

def watch(event, arguments, main=threading.get_native_id()):
    if event == "import" and threading.get_native_id() != main:
        print(arguments[0])

sys.addaudithook(watch)
{CONNECT}
assert client.wait_for("home", 90)
serve()
"""
    topics_on_each.publish({"a": 1.0})
    command = [sys.executable, "-c", script]
    assert subprocess.check_output(command, env=environment(topics_on_each), text=True) == ""


@pytest.mark.parametrize(
    "options", ["--threads 4", "-k sync --preload", "-k gevent", "-k gevent --preload"]
)
def test_gunicorns_workers_are_recycled_and_stopped(topics_on_each, options):
    topics = topics_on_each
    topics.publish({"a": 1.0})
    arguments = ["--bind=fd://{fd}", "--max-requests=20", "--timeout=90", "--no-control-socket"]
    with web_server(topics, "gunicorn", *arguments, *options.split(), "web_app:wsgi") as ask:
        answers = [ask()]
        topics.publish({"b": 1.0})

        def second_worker_follows():
            answers.append(ask())
            return answers[-1]["pid"] != answers[0]["pid"] and answers[-1]["arm"] == "b"

        until(second_worker_follows)
    assert_delivered(topics, answers)


def test_uvicorn_is_stopped(topics_on_each):
    topics_on_each.publish({"a": 1.0})
    with web_server(topics_on_each, "uvicorn", "--fd={fd}", "web_app:asgi") as ask:
        answers = [ask() for _ in range(20)]
    assert_delivered(topics_on_each, answers)


def test_uvicorn_ends_at_its_limit_of_requests_with_no_call_to_close(topics_on_each):
    topics_on_each.publish({"a": 1.0})
    arguments = ["--fd={fd}", "--lifespan=off", "--limit-max-requests=20"]
    with web_server(topics_on_each, "uvicorn", *arguments, "web_app:asgi") as ask:
        answers = [ask() for _ in range(20)]
        until(lambda: len(topics_on_each.events()) >= 20)
    assert_delivered(topics_on_each, answers)
