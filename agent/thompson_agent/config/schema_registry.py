"""The settings of the Schema Registry, which holds the schemas of Avro and Protobuf messages."""

import re
from pathlib import Path
from typing import Self

from pydantic import SecretStr, field_validator, model_validator

from thompson_agent.config.values import CommaSeparated, Section


class RegistrySettings(Section):
    """`[schema_registry]`"""

    url: CommaSeparated | None = None
    """Such as `https://registry:8081`. Several, in a list or with commas, are tried in turn."""
    username: str | None = None
    """Who logs in, with basic authentication. On Confluent Cloud, the API key."""
    password: SecretStr | None = None
    """That user's password. Set it in the environment."""
    password_file: Path | None = None
    """A file that holds `password`. It is read again for each request."""
    ssl_ca_file: Path | None = None
    """The trusted certificate authorities, as PEM. The system's if unset."""
    ssl_check_hostname: bool = True
    """Check that the registry's certificate names its host."""
    ssl_certificate_file: Path | None = None
    """This client's PEM certificate, for mutual TLS."""
    ssl_key_file: Path | None = None
    """The PEM private key of that certificate."""
    ssl_key_password: SecretStr | None = None
    """The password of that key, if it has one. Set it in the environment."""

    @property
    def urls(self) -> list[str]:
        return [url.strip().rstrip("/") for url in self.url.split(",")] if self.url else []

    @field_validator("url")
    @classmethod
    def _are_urls(cls, text: str | None) -> str | None:
        # No message quotes the URL, which may hold a password.
        for url in [] if text is None else text.split(","):
            if "@" in url:
                raise ValueError("give the login as username and password, not in the URL")
            if not re.fullmatch(
                r"https?://([\w.-]+|\[[\w:.%]+\])(:\d{1,5})?(/[!-~]*)?", url.strip()
            ):
                raise ValueError("must be a URL such as https://registry:8081")
        return text

    @model_validator(mode="after")
    def _agree(self) -> Self:
        """A setting that would be ignored is an error, lest traffic go unprotected."""
        for name, field in type(self).model_fields.items():
            if getattr(self, name) == field.default:
                continue
            if not self.url:
                raise ValueError(f"{name} has no effect without url")
            if name.startswith("ssl_") and not all(url.startswith("https") for url in self.urls):
                raise ValueError(f"{name} has no effect unless url starts with https")
        if self.password and self.password_file:
            raise ValueError("set password or password_file, not both")
        if bool(self.username) != bool(self.password or self.password_file):
            raise ValueError("a login needs username, and password or password_file")
        if (self.ssl_certificate_file is None) != (self.ssl_key_file is None):
            raise ValueError("mutual TLS needs both ssl_certificate_file and ssl_key_file")
        return self
