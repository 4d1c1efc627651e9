"""The command line: one module for each command, imported only when it is needed."""

import importlib
import io
import os
import sys
from typing import Any

import click

from thompson_agent.core.errors import AgentError

COMMANDS = (
    "demo",
    "run",
    "serve",
    "status",
    "check",
    "process",
    "arms",
    "experiment",
    "dead-letters",
    "snapshot",
    "simulate",
    "evaluate",
)


def _allow_any_character() -> None:
    """Makes sure that no name can fail to print.

    Under an ASCII locale the output is UTF-8. Any other encoding escapes the characters it lacks.
    """
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            encoding = "utf-8" if stream.encoding == "ascii" else stream.encoding
            stream.reconfigure(encoding=encoding, errors="backslashreplace")


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        module = importlib.import_module(f"{__name__}.{cmd_name.replace('-', '_')}")
        command: click.Command = module.command
        return command

    def main(self, *args: Any, **kwargs: Any) -> Any:
        # Our matrices are small: more threads would only spin. This must precede numpy's import.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        _allow_any_character()
        return super().main(*args, **kwargs)

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except AgentError as error:
            raise click.ClickException(str(error)) from error


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="thompson-agent")
def main() -> None:
    """Thompson Sampling on Kafka: rewards in, decisions out, every count exact."""
