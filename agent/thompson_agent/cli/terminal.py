"""What commands show on standard error while they work."""

import click
from rich.console import Console
from rich.progress import Progress


def notify(line: str) -> None:
    click.echo(line, err=True)


def progress_bars() -> Progress:
    """They are drawn only on a terminal, and are removed at the end."""
    console = Console(stderr=True)
    return Progress(console=console, transient=True, disable=not console.is_terminal)
