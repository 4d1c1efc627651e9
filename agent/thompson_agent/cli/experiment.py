"""`experiment`: pause, resume, reset or delete one."""

from pathlib import Path

import click

from thompson_agent.cli.sending import send, sending_options


@click.group("experiment")
def command() -> None:
    """Pause, resume, reset or delete an experiment."""


@command.command()
@sending_options
@click.argument("arm")
def pause(experiment: str, arm: str, config_path: Path, wait: float) -> None:
    """Give ARM all of the traffic. Rewards still count."""
    done = f"Paused {experiment} on {arm}."
    send(config_path, wait, experiment, done, type="control", action="pause", arm=arm)


@command.command()
@sending_options
def resume(experiment: str, config_path: Path, wait: float) -> None:
    """End a pause."""
    send(config_path, wait, experiment, f"Resumed {experiment}.", type="control", action="resume")


@command.command()
@sending_options
@click.confirmation_option(prompt="This discards all of the experiment's counts. Go on?")
def reset(experiment: str, config_path: Path, wait: float) -> None:
    """Start again from the priors, with the same arms."""
    send(config_path, wait, experiment, f"Reset {experiment}.", type="control", action="reset")


@command.command()
@sending_options
@click.confirmation_option(prompt="This discards the experiment and its counts. Go on?")
def delete(experiment: str, config_path: Path, wait: float) -> None:
    """Remove an experiment that the config does not name."""
    send(config_path, wait, experiment, f"Deleted {experiment}.", type="control", action="delete")
