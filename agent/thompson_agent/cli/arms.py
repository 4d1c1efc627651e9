"""`arms`: change an experiment's catalogue while it runs."""

import re
from contextlib import suppress
from pathlib import Path

import click

from thompson_agent.cli.sending import send, sending_options
from thompson_agent.config.loading import load_config
from thompson_agent.config.root import Config
from thompson_agent.core.errors import ConfigError, StateError
from thompson_agent.kafka.stored import read_views

_SERIAL = re.compile(r"\d+|[-_. ][a-z]$")
_arms_argument = click.argument("arms", nargs=-1, required=True, metavar="ARM...")


@click.group("arms")
def command() -> None:
    """Add, retire and bring back arms, with no restart."""


@command.command()
@sending_options
@_arms_argument
@click.option("--prior", metavar="A,B|fitted", help="The Beta prior of arms that are new.")
@click.option("--yes", is_flag=True, help="Create the experiment even if its name looks mistyped.")
def add(
    experiment: str,
    arms: tuple[str, ...],
    prior: str | None,
    yes: bool,
    config_path: Path,
    wait: float,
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
    if not yes:
        _confirm_if_mistyped(experiment, load_config(config_path))
    send(config_path, wait, experiment, f"Added to {experiment}.", type="arms", **fields)


@command.command()
@sending_options
@_arms_argument
def retire(experiment: str, arms: tuple[str, ...], config_path: Path, wait: float) -> None:
    """Stop choosing arms. Their rewards still count."""
    send(config_path, wait, experiment, f"Retired from {experiment}.", type="arms", retire=arms)


def _confirm_if_mistyped(experiment: str, config: Config) -> None:
    known = dict.fromkeys(config.experiments)
    if experiment not in known:
        # An operator who may only send commands still has the names in the config.
        with suppress(ConfigError, StateError):
            known |= dict.fromkeys(read_views(config))
    near = next((name for name in known if is_typo_of(experiment, name)), None)
    if experiment in known or near is None:
        return
    try:
        click.confirm(
            f"There is no experiment {experiment!r}, but there is {near!r}. Create it anyway?",
            abort=True,
            err=True,
        )
    except click.Abort:
        raise click.ClickException(f"nothing was sent; --yes creates {experiment!r}") from None


def is_typo_of(typed: str, known: str) -> bool:
    """Whether case, and one letter added, lost, changed or swapped, are all that differ.

    Names in a series, such as `sale-1` and `sale-2` or `home-a` and `home-b`, are meant.
    """
    if typed != known and typed.lower() == known.lower():
        return True
    typed, known = typed.lower(), known.lower()
    if _SERIAL.sub("", typed) == _SERIAL.sub("", known) or len(known) < 3:
        return False
    while typed and known and typed[0] == known[0]:
        typed, known = typed[1:], known[1:]
    swapped = typed[1::-1] + typed[2:]
    return known in (typed[1:], swapped) or known[1:] in (typed, typed[1:])
