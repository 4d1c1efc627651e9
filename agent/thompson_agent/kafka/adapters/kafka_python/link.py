"""The connections under one kafka-python object. They give up in time, and report the cause."""

import logging
import random
import selectors
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any
from weakref import WeakSet

from kafka.errors import KafkaTimeoutError
from kafka.future import Future
from kafka.net.compat import KafkaNetClient
from kafka.net.sasl.oauth import AbstractTokenProvider
from kafka.net.selector import NetworkSelector

from thompson_agent.config.kafka import KafkaSettings
from thompson_agent.core.errors import AgentError
from thompson_agent.kafka.adapters import credentials, faults, tokens, tuning
from thompson_agent.kafka.adapters.kafka_python.internals import ConnectionManager
from thompson_agent.kafka.adapters.throttle import Throttle

_ATTEMPTS = 4
"""Once every broker has failed this often in a row, a call gives up without waiting further."""
_HEAD_START_MS = 250
"""How long one bootstrap address may take to respond before the next is tried beside it."""

# At debug level these log each request whole, and a login's holds the password. A filter, unlike a
# level, also holds in an application that sets up logging after it has imported the client.
for _name in ("kafka.net.connection", "kafka.protocol.parser"):
    logging.getLogger(_name).addFilter(lambda record: record.levelno > logging.DEBUG)


class _TokenProvider(AbstractTokenProvider):  # type: ignore[misc]
    def __init__(self, settings: KafkaSettings) -> None:
        self._settings = settings
        self.token()  # Fails here, before any connection is opened.

    def token(self) -> str:
        return tokens.current_token(self._settings).value

    def extensions(self) -> dict[str, str]:
        return self._settings.sasl_extensions


class Link(ConnectionManager):
    """Connects when it is made. The library's own manager retries a wrong password in silence."""

    def __init__(
        self,
        settings: KafkaSettings,
        client_id: str = tuning.CLIENT_ID,
        throttle: Throttle | None = None,
    ) -> None:
        self._settings, self._throttle = settings, throttle
        self._watched: WeakSet[Any] = WeakSet()
        self._failures: Counter[object] = Counter()
        self._last_failure = ""
        self._config_error: AgentError | None = None
        self.disconnects = 0
        """Connections that were made and have ended."""
        options = {
            "bootstrap_servers": settings.bootstrap_servers,
            "client_id": client_id,
            "request_timeout_ms": settings.request_timeout,
            "socket_connection_setup_timeout_ms": settings.request_timeout,
            "connections_max_idle_ms": tuning.IDLE_MS,
            "metadata_max_age_ms": tuning.IDLE_MS,
            "reconnect_backoff_ms": tuning.RECONNECT_MS,
            "reconnect_backoff_max_ms": tuning.RECONNECT_MAX_MS,
            "receive_message_max_bytes": 128 << 20,
            "security_protocol": settings.security_protocol,
            "ssl_context": credentials.tls_context(settings),
            "sasl_mechanism": settings.sasl_mechanism,
            "sasl_plain_username": settings.sasl_username,
            "sasl_plain_password": credentials.sasl_password(settings),
        }
        if settings.sasl_mechanism == "OAUTHBEARER":
            options["sasl_oauth_token_provider"] = _TokenProvider(settings)
        self.loop = NetworkSelector(
            client_id=tuning.CLIENT_ID,
            # The library's default is fixed at import, which may be before gevent replaces it.
            selector=selectors.DefaultSelector,
            # No warning of slow tasks: they are only waiting for the interpreter's lock.
            slow_task_threshold_secs=0,
        )
        super().__init__(self.loop, **options)
        self.client = KafkaNetClient(self.loop, self)
        # Given as options, neither of these would reach the metadata cache.
        self.cluster.config.update(allow_auto_create_topics=False, retry_backoff_ms=20)
        with self.opening(faults.connecting(settings)):
            self.bootstrap()

    @property
    def progress_timeout(self) -> float:
        """Not stored, since tests shorten it once they have connected."""
        return tuning.progress_timeout(self._settings)

    def adopt(self, kind: Callable[..., Any], **options: object) -> Any:
        """A consumer, producer or admin client of the library, on these connections."""
        return kind(kafka_client=lambda **_: self.client, **options)

    @contextmanager
    def guard(self, doing: str) -> Iterator[None]:
        try:
            yield
        except AgentError:
            raise
        except Exception as error:
            raise self.explain(doing, error) from error

    @contextmanager
    def opening(self, doing: str) -> Iterator[None]:
        """Like `guard`, and leaves no thread or socket behind a failure."""
        try:
            with self.guard(doing):
                yield
        except BaseException:
            self.shut()
            raise

    def explain(self, doing: str, error: BaseException) -> AgentError:
        cause = str(error) or type(error).__name__
        return self._fatal_error() or faults.explain(self._settings, doing, cause)

    def check(self) -> None:
        """Raises if waiting longer is of no use."""
        if error := self._fatal_error():
            raise error

    def shut(self) -> None:
        with suppress(Exception):
            # Stopped first: the library would close sockets under its running I/O thread.
            self.loop.stop(tuning.CLOSE_SECONDS * 1000)
            self.client.close()

    def _fatal_error(self) -> AgentError | None:
        if self._config_error or not self._failures:
            return self._config_error
        brokers = self.cluster.brokers() or self.cluster.bootstrap_brokers()
        if all(self._failures[each.node_id] >= _ATTEMPTS for each in brokers):
            return faults.unreachable(self._settings, self._last_failure)
        return None

    def _note_failure(self, node: object, error: BaseException) -> None:
        self._failures[node] += 1
        self._last_failure = str(error)
        doing = faults.connecting(self._settings)
        # Our own error comes from the token provider.
        ours = error if isinstance(error, AgentError) else None
        self._config_error = (
            self._config_error or ours or faults.config_error(self._settings, doing, str(error))
        )

    def _note_success(self, connection: Any) -> None:
        self._failures.clear()
        connection.close_future.add_both(self._note_disconnect)

    def _note_disconnect(self, _: object) -> None:
        self.disconnects += 1

    async def _prefer_an_address_that_responds(self) -> None:
        """The library picks a bootstrap address at random, and waits out one that drops packets."""
        brokers = self.cluster.bootstrap_brokers()
        responded = Future()
        connections: dict[str, Any] = {}

        def note_outcome(_: object) -> None:
            outcomes = [each.init_future for each in connections.values()]
            all_failed = sum(each.failed() for each in outcomes) == len(brokers)
            if not responded.is_done and (all_failed or any(each.succeeded() for each in outcomes)):
                responded.success(None)

        for broker in random.sample(brokers, len(brokers)):
            connection = self.get_connection(broker.node_id, refresh_metadata_on_err=False)
            connections[broker.node_id] = connection
            connection.init_future.add_both(note_outcome)
            with suppress(KafkaTimeoutError):
                await self.wait_for(responded, _HEAD_START_MS)
                break
        await responded
        first = [node for node, each in connections.items() if each.init_future.succeeded()][:1]
        for node in connections.keys() - first:
            self.close(node)
        if first:
            self.cluster.bootstrap_brokers = lambda: [b for b in brokers if b.node_id in first]

    # The library calls the rest.

    def run(self, coroutine: Any, *args: object) -> Any:
        """Adds a deadline, since some steps, such as a TLS handshake, have none."""
        return self.loop.run(
            self.wait_for, self.call_soon(coroutine, *args), self.progress_timeout * 1e3
        )

    def bootstrap(self, *_: object, **__: object) -> None:
        if not self.bootstrapped:
            if len(self.cluster.bootstrap_brokers()) > 1:
                self.run(self._prefer_an_address_that_responds)
            self.run(self.bootstrap_async)

    def send(self, *arguments: object, **options: object) -> Any:
        response = super().send(*arguments, **options)
        if throttle := self._throttle:
            response.add_callback(lambda r: throttle.note(getattr(r, "throttle_time_ms", 0) / 1000))
        return response

    def get_connection(self, node_id: object, **options: object) -> Any:
        if not self.bootstrapped:
            self.check()
        connection = super().get_connection(node_id, **options)
        if connection not in self._watched:
            self._watched.add(connection)
            connection.init_future.add_callback(lambda _: self._note_success(connection))
            connection.init_future.add_errback(self._note_failure, node_id)
        return connection
