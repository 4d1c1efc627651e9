"""`serve`: decisions and rewards over HTTP."""

import sys
from importlib.util import find_spec
from pathlib import Path

import click

from thompson_agent import logs
from thompson_agent.cli.options import config_option
from thompson_agent.config.http import checked_address
from thompson_agent.config.loading import load_config
from thompson_agent.core.errors import AgentError, ConfigError


@click.command("serve")
@config_option
@click.option(
    "--listen",
    metavar="HOST:PORT",
    type=checked_address,
    help="In place of serve.listen, whose default is 127.0.0.1:9465.",
)
def command(config_path: Path, listen: str | None) -> None:
    """Choose arms and take rewards over HTTP, for any language.

    SIGTERM and Ctrl-C drain it. SIGHUP makes it read the config's experiments again.
    """
    if find_spec("aiohttp") is None:
        raise ConfigError("serve needs the extra `serve`: pip install 'thompson-agent[serve]'")
    from thompson_agent.serve.server import serve

    config = load_config(config_path)
    logs.configure(config.log)
    try:
        serve(config, listen or config.serve.listen, lambda: load_config(config_path))
    except AgentError as error:
        logs.error("failed", str(error))
        sys.exit(1)
