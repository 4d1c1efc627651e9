"""`arms`: change an experiment's catalogue while it runs."""

from pathlib import Path

import click

from thompson_agent.cli.orders import order, order_options

_arms_argument = click.argument("arms", nargs=-1, required=True, metavar="ARM...")


@click.group("arms")
def command() -> None:
    """Add, retire and bring back arms, with no restart."""


@command.command()
@order_options
@_arms_argument
@click.option("--prior", metavar="A,B|fitted", help="The Beta prior of arms that are new.")
def add(
    experiment: str, arms: tuple[str, ...], prior: str | None, config_path: Path, wait: float
) -> None:
    """Add arms, or bring retired ones back with their history.

    An experiment that does not exist is created from [defaults].
    """
    fields: dict[str, object] = {"add": arms}
    if prior is not None:
        try:
            fields["prior"] = prior if prior == "fitted" else [float(x) for x in prior.split(",")]
        except ValueError:
            message = "give two numbers, such as 1,99, or `fitted`"
            raise click.BadParameter(message, param_hint="--prior") from None
    order(config_path, wait, experiment, f"Added to {experiment}.", type="arms", **fields)


@command.command()
@order_options
@_arms_argument
def retire(experiment: str, arms: tuple[str, ...], config_path: Path, wait: float) -> None:
    """Stop choosing arms. Their rewards still count."""
    order(config_path, wait, experiment, f"Retired from {experiment}.", type="arms", retire=arms)
