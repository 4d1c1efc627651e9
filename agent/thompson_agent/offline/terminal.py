"""What commands show on standard error while they work."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import click
from rich.console import Console
from rich.progress import Progress


def notify(line: str) -> None:
    click.echo(line, err=True)


def progress_bars(wanted: bool = True) -> Progress:
    """They are drawn only on a terminal, and are removed at the end."""
    console = Console(stderr=True)
    hidden = not (wanted and console.is_terminal)
    return Progress(console=console, transient=True, redirect_stdout=False, disable=hidden)


@contextmanager
def progress_bar(
    title: str, total: float | None = None, wanted: bool = True
) -> Iterator[Callable[..., None]]:
    """Gives the function that moves one bar. It takes the keywords of `Progress.update`."""
    with progress_bars(wanted) as bars:
        yield partial(bars.update, bars.add_task(title, total=total))
