"""The settings of `serve`, the HTTP service that chooses arms and takes rewards."""

from pathlib import Path
from typing import Self

from pydantic import Field, SecretStr, model_validator

from thompson_agent.config.http import Address
from thompson_agent.config.values import Section


class ServeSettings(Section):
    """`[serve]`"""

    listen: Address = "127.0.0.1:9465"
    """The address of `serve`. Beyond loopback it needs a token. Port 0 picks one."""
    token: SecretStr | None = None
    """The secret that callers send as `Authorization: Bearer`. Set it in the environment."""
    token_file: Path | None = None
    """A file that holds `token`. It is read at the start."""
    allow_unauthenticated: bool = False
    """Serve beyond loopback with no token. Anyone who reaches the port can then write events."""
    allowed_hosts: tuple[str, ...] = ()
    """With no token, the names that callers may use in `Host` besides the loopback ones."""
    max_queued: int = Field(default=100_000, ge=1)
    """The most events that wait for Kafka. Past it, a reward gets 503."""

    @model_validator(mode="after")
    def _agree(self) -> Self:
        if self.token is not None and self.token_file is not None:
            raise ValueError("set token or token_file, not both")
        return self
