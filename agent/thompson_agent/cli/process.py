"""`process`: the engine on files or standard input."""

import os
import sys
from pathlib import Path

import click

from thompson_agent.cli.layout_options import as_typed, input_topic, layout_options
from thompson_agent.cli.options import FILE, config_option
from thompson_agent.config.loading import load_config
from thompson_agent.offline.layout import Layout
from thompson_agent.offline.processing import Job, process
from thompson_agent.offline.terminal import notify


@click.command()
@config_option
@click.option("--state", type=FILE, required=True, help="The snapshot to update or create.")
@click.option(
    "--experiment", metavar="NAME", type=as_typed, help="The experiment of events that name none."
)
@layout_options
@click.option("--dead-letters", type=FILE, help="Append refused events to this file.")
@click.option("--strict", is_flag=True, help="If any event is refused, apply none and exit with 1.")
@click.option("--again", is_flag=True, help="Apply files that this state has had before.")
@click.option("--allocations", is_flag=True, help="Write allocations as well as decisions.")
@click.option("--close-windows", is_flag=True, help="At the end, let every open window run out.")
@click.argument("inputs", nargs=-1, metavar="[INPUT]...")
def command(
    config_path: Path,
    state: Path,
    experiment: str | None,
    columns: dict[str, str],
    values: dict[str, str],
    topic: str | None,
    encoding: str | None,
    dead_letters: Path | None,
    inputs: tuple[str, ...],
    **switches: bool,
) -> None:
    """Apply events from files, with no Kafka.

    Each INPUT is JSON Lines, CSV, Parquet, Avro or a folder of them; all are put in order of time.
    With none, or with -, standard input is answered line by line. Decisions go to standard output
    as JSON Lines.
    """
    config = load_config(config_path)
    topic = input_topic(config, topic)
    written = [os.path.realpath(path) for path in (state, dead_letters) if path]
    read = {os.path.realpath(path) for path in (str(config_path), *inputs)}
    if len(set(written) - read) < len(written):
        raise click.UsageError("--state and --dead-letters each need a file of their own")
    if any(Path(path).is_relative_to(folder) for path in written for folder in read):
        raise click.UsageError("--state and --dead-letters must lie outside the input folders")
    if experiment is not None:
        values["experiment"] = experiment
    inputs = inputs or ("-",)
    if "-" in inputs and os.isatty(0):
        notify("Reading events from the keyboard, one a line. Ctrl-D ends the run.")
    layout = Layout(columns, values)
    job = Job(config, state, inputs, topic, layout, encoding, dead_letters, **switches)
    try:
        process(job, sys.stdout.buffer)
    finally:
        _release_stdout()


def _release_stdout() -> None:
    """Drops what a closed pipe did not take, or Python would report it again on exit."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
