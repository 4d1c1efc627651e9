"""The settings of the HTTP endpoints."""

from pydantic import Field

from thompson_agent.config.values import Section


class HttpSettings(Section):
    """`[http]`"""

    listen: str = "127.0.0.1:9464"
    """The address of `/metrics`, `/healthz`, `/readyz` and the status page."""
    max_arm_series: int = Field(default=50, ge=1)
    """Arms of one experiment that get their own series. The rest are summed under one label."""
