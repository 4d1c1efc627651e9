"""The settings of the HTTP endpoints."""

import re
from typing import Annotated

from pydantic import AfterValidator, Field

from thompson_agent.config.values import Duration, Section


def split_address(listen: str) -> tuple[str, int]:
    """The host and the port. Raises `ValueError`."""
    match = re.fullmatch(r"(?:([\w.-]+)|\[([\w:.%]+)\]):(\d{1,5})", listen, re.ASCII)
    if not match or int(match[3]) > 65535:
        raise ValueError(
            'must be host:port, such as "127.0.0.1:9464", or "0.0.0.0:9464" for every interface'
        )
    return match[1] or match[2], int(match[3])


def checked_address(listen: str) -> str:
    split_address(listen)
    return listen


Address = Annotated[str, AfterValidator(checked_address)]
"""Where to listen, as `host:port`."""


class HttpSettings(Section):
    """`[http]`"""

    listen: Address = "127.0.0.1:9464"
    """The address of `/metrics`, `/healthz`, `/readyz` and the status page. Port 0 picks one."""
    max_arm_series: int = Field(default=50, ge=1)
    """Arms of one experiment that get their own series. The rest are summed under one label."""
    max_segment_series: int = Field(default=10, ge=0)
    """The same for the segments of one experiment."""
    stall_after: Duration = Field(default="60s")  # type: ignore[assignment]
    """How long the main loop may be silent before `/healthz` fails."""
