"""A port stays its server's, from before the server starts until after its last restart."""

import errno
import socket
import sys

import pytest

from tests.support.brokers import ApacheKafka
from thompson_agent.demo.processes import LOOPBACK, reserved_ports

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux holds the ports")


def any_free_port():
    with socket.create_server((LOOPBACK, 0)) as listener:
        return listener.getsockname()[1]


def test_no_listener_that_asks_for_any_port_is_given_a_reserved_one():
    """Linux picks among about 7,000 ports, so it would pick these some 70 times."""
    with reserved_ports(100) as ports:
        assert len(set(ports)) == 100
        assert {any_free_port() for _ in range(5000)}.isdisjoint(ports)


def test_a_reserved_port_refuses_connections_until_its_server_listens():
    with reserved_ports(1) as (port,):
        for _ in range(2):
            with pytest.raises(ConnectionRefusedError):
                socket.create_connection((LOOPBACK, port))
            with socket.create_server((LOOPBACK, port)):
                socket.create_connection((LOOPBACK, port)).close()


def test_a_broker_holds_its_ports_while_it_is_not_running(needs_apache_kafka):
    def is_held(port):
        with socket.socket() as other, pytest.raises(OSError) as refusal:
            other.bind((LOOPBACK, port))
        return refusal.value.errno == errno.EADDRINUSE

    kafka = ApacheKafka()
    assert is_held(kafka.ports[0])
    with kafka:
        kafka.kill()
        assert is_held(kafka.ports[0])
