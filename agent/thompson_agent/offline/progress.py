"""A progress bar over the bytes of files, on a terminal."""

from collections.abc import Iterator
from typing import TypeVar

from rich.console import Console
from rich.progress import BarColumn, DownloadColumn, Progress, TimeRemainingColumn

from thompson_agent.offline.logs import Log

Chunk = TypeVar("Chunk")

_LONG_BYTES = 500_000


def with_progress(chunks: Iterator[Chunk], logs: list[Log]) -> Iterator[Chunk]:
    total = sum(log.size or 0 for log in logs)
    console = Console(stderr=True)
    if total < _LONG_BYTES or not console.is_terminal:
        yield from chunks
        return
    columns = ("Processing", BarColumn(), DownloadColumn(), TimeRemainingColumn())
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as progress:
        task = progress.add_task("", total=total)
        for chunk in chunks:
            done = sum(log.stream.tell() for log in logs)
            yield chunk
            progress.update(task, completed=done)
