"""Decides where the service may listen, and who may write events through it.

With a token, a caller must show it. Without one, the service relies on being out of reach of other
machines. A web page in a local browser can still reach it, by pointing its own host name at
127.0.0.1, so the `Host` header must then name this machine too.
"""

import hmac
import ipaddress
import re
from collections.abc import Mapping
from functools import lru_cache
from http import HTTPStatus

from thompson_agent.config.saved_text import decode_saved
from thompson_agent.config.serve import ServeSettings
from thompson_agent.core.errors import ConfigError
from thompson_agent.serve.rejection import Rejection


class Guard:
    def __init__(self, settings: ServeSettings) -> None:
        """Raises `ConfigError` if the token cannot be read or used."""
        self._settings = settings
        self._token = _read_token(settings)
        self._other_hosts = frozenset(_host_name(host) for host in settings.allowed_hosts)

    def check_listening_on(self, address: str) -> None:
        """Raises `ConfigError` unless the service may listen on this IP address."""
        if not (self._token or self._settings.allow_unauthenticated or _is_loopback(address)):
            raise ConfigError(
                f"will not listen on {address} without a token, since anyone who reaches it could "
                "write events. Set serve.token or serve.token_file, or, if the network is the "
                "guard, serve.allow_unauthenticated = true"
            )

    def admit(self, headers: Mapping[str, str]) -> None:
        """Raises `Rejection` unless the caller may write events. No message quotes a token."""
        if self._token is None:
            host = _host_name(headers.get("Host", ""))
            if not (_is_loopback(host) or host in self._other_hosts):
                raise Rejection(
                    HTTPStatus.FORBIDDEN,
                    "forbidden",
                    "without a token, Host must be localhost, a loopback address, or a name in "
                    "serve.allowed_hosts",
                )
        elif not hmac.compare_digest(_offered_token(headers), self._token):
            raise Rejection(
                HTTPStatus.UNAUTHORIZED,
                "unauthorized",
                "the token is missing or wrong; send it as Authorization: Bearer TOKEN",
            )


def _offered_token(headers: Mapping[str, str]) -> bytes:
    """OFREP lets a provider send it in either header."""
    scheme, _, bearer = headers.get("Authorization", "").partition(" ")
    offered = bearer if scheme.lower() == "bearer" else headers.get("X-API-Key", "")
    return offered.strip().encode(errors="surrogateescape")


def _read_token(settings: ServeSettings) -> bytes | None:
    if file := settings.token_file:
        where = f"serve.token_file: {file}"
        try:
            raw = file.read_bytes()
        except OSError as error:
            raise ConfigError(f"serve.token_file: cannot read {file}: {error.strerror}") from None
        text = decode_saved(raw, errors="replace")
    elif settings.token is not None:
        where, text = "serve.token", settings.token.get_secret_value()
    else:
        return None
    if not re.fullmatch(r"[!-~]+", token := text.strip()):
        raise ConfigError(f"{where} must hold one word of ASCII letters, digits and punctuation")
    return token.encode()


@lru_cache(maxsize=64)
def _host_name(host: str) -> str:
    """The value of a `Host` header, without its port or the brackets of an IPv6 address."""
    return re.sub(r":\d+$", "", host.lower()).removeprefix("[").removesuffix("]")


@lru_cache(maxsize=64)
def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
