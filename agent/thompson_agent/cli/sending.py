"""Sending a command, which is an `arms` or a `control` event, to the agents."""

from collections.abc import Callable
from pathlib import Path

import click

from thompson_agent.cli.options import config_option
from thompson_agent.config.loading import load_config
from thompson_agent.kafka.commands import send_command

UNCONFIRMED = 3
"""The exit code of a command that was sent and that no agent has applied yet."""


def sending_options(function: Callable[..., None]) -> Callable[..., None]:
    wait_option = click.option(
        "--wait",
        type=click.FloatRange(min=0),
        default=15,
        show_default=True,
        metavar="SECONDS",
        help="How long to wait for an agent to apply it. 0 only sends it.",
    )
    return click.argument("experiment")(config_option(wait_option(function)))


def send(config_path: Path, wait: float, experiment: str, done: str, **fields: object) -> None:
    if send_command(load_config(config_path), experiment, fields, wait):
        click.echo(done)
    elif not wait:
        click.echo("Sent.")
    else:
        message = f"Sent, but no agent has applied it in {wait:g} s. One will when it gets to it."
        click.echo(message, err=True)
        raise click.exceptions.Exit(UNCONFIRMED)
