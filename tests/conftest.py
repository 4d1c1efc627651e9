"""Brokers for every test that needs one, and other shared fixtures.

THOMPSON_TEST_BROKER=apache fails where Apache Kafka is missing, and =embedded does without it.
THOMPSON_TEST_BOOTSTRAP=host:port reuses an Apache Kafka that is running on this machine.
"""

import gc
import os
import uuid
from contextlib import ExitStack
from typing import NamedTuple

import pytest

from tests.support.brokers import ApacheKafka, Unavailable, class_path
from tests.support.released import FIRST_RELEASE, NoHistory, released_environment
from tests.support.workspace import Workspace
from thompson_agent.demo.broker import embedded_broker
from thompson_agent.demo.processes import LOOPBACK, reserved_ports

SLOWEST = ("kafka/test_managed", "simulation", "faults", "kafka", "deploy", "client", "studies")
"""Paths under tests/, in the order in which their tests start. All others follow."""


class Broker(NamedTuple):
    bootstrap: str


def _why_not_apache():
    choice = os.environ.get("THOMPSON_TEST_BROKER", "")
    if choice not in ("", "apache", "embedded"):
        pytest.fail(f"THOMPSON_TEST_BROKER is {choice!r}; it must be apache or embedded")
    if choice == "embedded":
        return "THOMPSON_TEST_BROKER=embedded"
    try:
        class_path()
    except Unavailable as reason:
        if choice == "apache":
            raise
        return str(reason)
    return None


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes(config):
    """Starts one Apache Kafka for all the workers, which inherit its address."""
    if not os.environ.get("THOMPSON_TEST_BOOTSTRAP") and not _why_not_apache():
        stack = ExitStack()
        config.add_cleanup(stack.close)
        os.environ["THOMPSON_TEST_BOOTSTRAP"] = stack.enter_context(ApacheKafka()).bootstrap


def pytest_collection_finish():
    """Spares every later garbage collection the modules and tests that have been loaded."""
    gc.collect()
    gc.freeze()


def pytest_collection_modifyitems(items):
    """The slowest tests start first, so that the workers finish together."""
    items.sort(key=lambda item: [not item.nodeid.startswith(f"tests/{each}") for each in SLOWEST])


@pytest.fixture(scope="session")
def needs_apache_kafka():
    """Skips unless Apache Kafka can run here. For tests that start a cluster of their own."""
    if reason := _why_not_apache():
        pytest.skip(reason)


@pytest.fixture(scope="session")
def broker():
    """Apache Kafka where it can be had, else the embedded broker. Shared: never stop it."""
    if _why_not_apache():
        with embedded_broker() as bootstrap:
            yield Broker(bootstrap)
    elif bootstrap := os.environ.get("THOMPSON_TEST_BOOTSTRAP"):
        yield Broker(bootstrap)
    else:
        with ApacheKafka() as kafka:
            yield Broker(kafka.bootstrap)


@pytest.fixture(scope="session")
def apache_kafka(needs_apache_kafka, broker):
    return broker


@pytest.fixture
def work(tmp_path):
    """A folder in which commands run on files."""
    return Workspace(tmp_path)


@pytest.fixture
def release():
    """The commit that `released` runs. A test names others by a parameter of this name."""
    return FIRST_RELEASE


@pytest.fixture
def released(tmp_path, release):
    """The variables under which the product's command runs that release."""
    try:
        return released_environment(tmp_path, release)
    except NoHistory as reason:
        pytest.skip(str(reason))


@pytest.fixture
def unused_address():
    """An address on loopback where nothing listens, unless the test starts a server there."""
    with reserved_ports(1) as (port,):
        yield f"{LOOPBACK}:{port}"


@pytest.fixture
def prefix():
    """A topic prefix that no other test has."""
    return f"test-{uuid.uuid4().hex[:12]}"


@pytest.fixture(params=["kafka-python", "librdkafka"])
def client_name(request):
    return request.param
