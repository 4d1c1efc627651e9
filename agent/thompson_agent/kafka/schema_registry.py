"""A client for the HTTP API of Confluent's Schema Registry, which other registries speak too.

A message is refused only if the registry itself says that it has no such schema. Any other failure,
such as a wrong password or a proxy's 404, is `RegistryUnavailable`, and the message waits.
"""

import base64
import http.client
import ssl
import urllib.error
import urllib.request
from typing import Any, TypeVar
from urllib.parse import quote

import msgspec

from thompson_agent.codec.framing import RegistryUnavailable, Schema
from thompson_agent.config.root import Config
from thompson_agent.config.saved_text import decode_saved
from thompson_agent.config.schema_registry import RegistrySettings
from thompson_agent.core import limits
from thompson_agent.core.refusals import Reason, Refusal
from thompson_agent.host import REAL, Host

_Shape = TypeVar("_Shape")

_TIMEOUT = 5.0
_MOST_REFERENCES = 200
_NOT_FOUND = (40401, 40402, 40403)
"""The registry's codes for an unknown subject, version and schema."""


class _Reference(msgspec.Struct, frozen=True):
    name: str
    subject: str
    version: int


class _Entry(msgspec.Struct, rename="camel"):
    schema: str
    schema_type: str | None = None
    references: list[_Reference] | None = None


class _Error(msgspec.Struct):
    error_code: int


def registry_of(config: Config, host: Host = REAL) -> "SchemaRegistry | None":
    """The registry that the config names, if any. Nothing is contacted yet."""
    return SchemaRegistry(config.schema_registry, host) if config.schema_registry.url else None


class SchemaRegistry:
    def __init__(self, settings: RegistrySettings, host: Host) -> None:
        self._settings, self._host, self._urls = settings, host, settings.urls

    def schema(self, schema_id: int) -> Schema:
        # Ids are signed, and for one that is too large a registry returns a different error.
        entry = self._get(f"/schemas/ids/{schema_id}") if schema_id < 2**31 else None
        if entry is None:
            raise Refusal(Reason.UNREADABLE, f"the schema registry has no schema {schema_id}")
        references: dict[str, str] = {}
        self._follow(entry, references, set())
        return Schema(entry.schema_type or "AVRO", entry.schema, references)

    def check(self) -> None:
        """Raises `RegistryUnavailable` unless a registry responds, and accepts the credentials."""
        self._get("/schemas/ids/0")

    def _follow(self, entry: _Entry, found: dict[str, str], visited: set[str]) -> None:
        for reference in entry.references or ():
            if reference.name in visited:
                continue
            visited.add(reference.name)
            if len(visited) > _MOST_REFERENCES:
                message = f"the schema has more than {_MOST_REFERENCES} references"
                raise Refusal(Reason.LIMIT, message)
            path = f"/subjects/{quote(reference.subject, safe='')}/versions/{reference.version}"
            # A schema that was deleted softly still describes the records written with it.
            if (target := self._get(f"{path}?deleted=true")) is None:
                missing = f"version {reference.version} of {reference.subject!r}"
                raise Refusal(Reason.UNREADABLE, f"the schema registry has no {missing}")
            self._follow(target, found, visited)
            found[reference.name] = target.schema

    def _get(self, path: str) -> _Entry | None:
        """None if the registry says that it has no such thing. Tries each URL in turn."""
        faults = []
        for url in list(self._urls):
            try:
                return self._ask(url + path)
            except urllib.error.HTTPError as error:
                hint = "; check its username and password" if error.code in (401, 403) else ""
                faults.append(f"{url} returned {error.code} {error.reason}{hint}")
            except (OSError, http.client.HTTPException) as error:
                faults.append(f"{url}: {getattr(error, 'reason', None) or error!r}")
            except ValueError:
                faults.append(f"{url} does not respond as a schema registry does")
            self._urls.append(self._urls.pop(0))
        raise RegistryUnavailable(f"the schema registry is unavailable: {'; '.join(faults)}")

    def _ask(self, url: str) -> _Entry | None:
        accept = "application/vnd.schemaregistry.v1+json, application/json"
        request = urllib.request.Request(url, headers={"Accept": accept})
        if self._settings.username:
            login = base64.b64encode(f"{self._settings.username}:{self._password()}".encode())
            # A redirect must not carry the password to another host.
            request.add_unredirected_header("Authorization", f"Basic {login.decode()}")
        tls = self._tls() if url.startswith("https") else None
        try:
            with self._host.open_url(request, timeout=_TIMEOUT, context=tls) as response:
                return _decode(response, _Entry)
        except urllib.error.HTTPError as error:
            with error:
                if error.code == 404 and _decode(error, _Error).error_code in _NOT_FOUND:
                    return None
            raise

    def _password(self) -> str:
        settings = self._settings
        if settings.password_file:
            return decode_saved(settings.password_file.read_bytes()).rstrip("\r\n")
        return settings.password.get_secret_value() if settings.password else ""

    def _tls(self) -> ssl.SSLContext:
        settings = self._settings
        context = ssl.create_default_context(cafile=settings.ssl_ca_file)
        context.check_hostname = settings.ssl_check_hostname
        if settings.ssl_certificate_file:
            secret = settings.ssl_key_password
            password = secret.get_secret_value() if secret else ""
            context.load_cert_chain(settings.ssl_certificate_file, settings.ssl_key_file, password)
        return context


def _decode(response: Any, shape: type[_Shape]) -> _Shape:
    return msgspec.json.decode(response.read(limits.MESSAGE_BYTES), type=shape)
