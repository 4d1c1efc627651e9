"""The connections under one librdkafka handle: their options, and why they failed."""

import logging
import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from confluent_kafka import KafkaError, KafkaException

from thompson_agent.config.kafka import KafkaSettings
from thompson_agent.core.errors import AgentError
from thompson_agent.kafka.adapters import credentials, faults, tokens, tuning
from thompson_agent.kafka.adapters.throttle import Throttle

STEP_SECONDS = 0.1
"""The longest single wait, since connection errors and signals are noticed only between waits."""
_DOWN_SECONDS = 0.5
_RECHECK_SECONDS = 4.0

_log = logging.getLogger("librdkafka")
_log.addHandler(logging.NullHandler())


class Link:
    """librdkafka retries every connection for ever, and tells of failures only by callback."""

    def __init__(self, settings: KafkaSettings, throttle: Throttle | None = None) -> None:
        self.settings, self._throttle = settings, throttle
        self._last_failure = ""
        self._tokens_given = 0
        self._down_at = math.inf
        self._fatal_error: AgentError | None = None

    @property
    def progress_timeout(self) -> float:
        """Not stored, since tests shorten it once they have connected."""
        return tuning.progress_timeout(self.settings)

    def options(self) -> dict[str, Any]:
        settings = self.settings
        credentials.tls_context(settings)  # It reports a bad file more plainly than the library.
        secured = {
            "ssl.ca.location": settings.ssl_ca_file,
            "ssl.certificate.location": settings.ssl_certificate_file,
            "ssl.key.location": settings.ssl_key_file,
            "ssl.key.password": credentials.key_password(settings),
            "ssl.endpoint.identification.algorithm": (
                "https" if settings.ssl_check_hostname else "none"
            ),
            "sasl.mechanism": settings.sasl_mechanism,
        }
        callbacks: dict[str, Any] = {"error_cb": self._note}
        if settings.sasl_mechanism == "OAUTHBEARER":
            tokens.current_token(settings)  # Fails here, where the cause can be reported.
            callbacks["oauth_cb"] = self._token
        else:
            secured["sasl.username"] = settings.sasl_username
            secured["sasl.password"] = credentials.sasl_password(settings)
        if throttle := self._throttle:
            callbacks["throttle_cb"] = lambda event: throttle.note(event.throttle_time)
        return {
            "bootstrap.servers": settings.bootstrap_servers,
            "client.id": tuning.CLIENT_ID,
            "security.protocol": settings.security_protocol,
            "allow.auto.create.topics": False,
            "enable.metrics.push": False,
            "socket.nagle.disable": True,
            "socket.keepalive.enable": True,
            "topic.metadata.refresh.interval.ms": tuning.IDLE_MS,
            "reconnect.backoff.ms": tuning.RECONNECT_MS,
            "reconnect.backoff.max.ms": tuning.RECONNECT_MAX_MS,
            # Bootstrapping again can lose the transaction coordinator for good.
            "metadata.recovery.strategy": "none",
            **callbacks,
            "logger": _log,
            **{name: str(value) for name, value in secured.items() if value is not None},
        }

    @contextmanager
    def guard(self, doing: str) -> Iterator[None]:
        try:
            yield
        except AgentError:
            raise
        except Exception as error:
            raise self.explain(doing, error) from error

    def explain(self, doing: str, error: BaseException) -> AgentError:
        cause = error.args[0] if isinstance(error, KafkaException) else error
        text = f"{cause.name()}: {cause.str()}" if isinstance(cause, KafkaError) else str(cause)
        return self._fatal_error or faults.explain(self.settings, doing, text)

    def check(self, handle: Any) -> None:
        """Raises if waiting longer is of no use. The handle must have been polled."""
        if not self._fatal_error and time.monotonic() > self._down_at + _DOWN_SECONDS:
            # ALL_BROKERS_DOWN comes once, and may only mean that an idle connection was closed.
            self._down_at = math.inf
            try:
                handle.list_topics(self.settings.names.rewards, _RECHECK_SECONDS)
            except KafkaException as error:
                cause = self._last_failure or error.args[0].str()
                self._fatal_error = faults.unreachable(self.settings, cause)
        if self._fatal_error:
            raise self._fatal_error

    def _token(self, _: object) -> tuple[str, float, str, dict[str, str]]:
        """The library calls this again before the token expires."""
        try:
            token = tokens.current_token(self.settings)
        except AgentError as error:
            self._fatal_error = self._fatal_error or error
            raise
        self._tokens_given += 1
        user = self.settings.sasl_username or tuning.CLIENT_ID
        # The library renews only in the last fifth of a token's life, and looks once a second.
        renew_by = token.expires_at - (token.expires_at - time.time()) / 3
        return token.value, renew_by, user, self.settings.sasl_extensions

    def _note(self, error: KafkaError) -> None:
        # With each new token the library logs in again. The broker turns that down on a connection
        # that is less than a second old, and the library then makes a new one.
        is_early_renewal = self._tokens_given > 1 and "current SASL state" in error.str()
        if self._fatal_error or is_early_renewal:
            return
        if error.code() == KafkaError._ALL_BROKERS_DOWN:
            self._down_at = min(self._down_at, time.monotonic())
        elif error.code() in (
            KafkaError._AUTHENTICATION,
            KafkaError._SSL,
            KafkaError._TRANSPORT,
            KafkaError._RESOLVE,
        ):
            self._last_failure = error.str()
            doing = faults.connecting(self.settings)
            self._fatal_error = faults.config_error(self.settings, doing, error.str())


def close_in_time(close: Callable[[], object]) -> None:
    """librdkafka's closing calls take no timeout, so a slow one is left to end by itself."""

    def quietly() -> None:
        with suppress(Exception):
            close()

    thread = threading.Thread(target=quietly, name="librdkafka-close", daemon=True)
    try:
        thread.start()
    except RuntimeError:
        # Python 3.12 starts no thread once the program is exiting.
        quietly()
    else:
        thread.join(tuning.CLOSE_SECONDS)
