"""`run`: the agent."""

import gc
import signal
import sys
from pathlib import Path

import click

from thompson_agent import logs
from thompson_agent.cli.options import config_option
from thompson_agent.config.loading import load_config
from thompson_agent.core.errors import AgentError
from thompson_agent.kafka.adapter import connect
from thompson_agent.kafka.agent import Agent
from thompson_agent.kafka.memory import share_one_heap
from thompson_agent.kafka.other_homes import OtherHomes
from thompson_agent.monitoring.routes import serving


@click.command("run")
@config_option
def command(config_path: Path) -> None:
    """Run the agent.

    SIGTERM and Ctrl-C stop it cleanly. SIGHUP makes it read the config again.
    """
    config = load_config(config_path)
    logs.configure(config.log)
    agent = Agent(config, connect(config.kafka), lambda: load_config(config_path))
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: agent.stop())
    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, lambda *_: agent.request_reload())
    # A batch is a heap of short-lived objects with no cycles. Looking for some would take a
    # quarter of the time.
    gc.freeze()
    gc.set_threshold(500_000)
    share_one_heap()
    try:
        with serving(agent.monitor, OtherHomes(config).read) as address:
            logs.info("listening", f"status and metrics at http://{address}/", address=address)
            agent.run()
    except AgentError as error:
        logs.error("failed", str(error))
        sys.exit(1)
