"""`snapshot`: backup, restore and warm start."""

from pathlib import Path

import click

from thompson_agent.cli.options import FILE, config_option
from thompson_agent.config.loading import load_config
from thompson_agent.kafka.backup import export_state, import_state
from thompson_agent.monitoring.wording import counted
from thompson_agent.offline.locks import locked
from thompson_agent.snapshots.cells import SHARED
from thompson_agent.snapshots.files import read_snapshot, write_snapshot


@click.group("snapshot")
def command() -> None:
    """Copy the state between Kafka and a file."""


@command.command("export")
@click.argument("file", type=FILE)
@config_option
def export(file: Path, config_path: Path) -> None:
    """Write the committed state to FILE. Agents may keep running."""
    cells = export_state(load_config(config_path))
    with locked(file):
        write_snapshot(file, cells)
    click.echo(f"Exported {counted(len(cells.keys() - {SHARED}), 'experiment')} to {file}.")


@command.command("import")
@click.argument("file", type=FILE)
@config_option
@click.option("--force", is_flag=True, help="Replace the state that Kafka holds.")
@click.option(
    "--rewind",
    is_flag=True,
    help="Read the input again from where FILE was exported. Its requests are answered again.",
)
def import_(file: Path, config_path: Path, force: bool, rewind: bool) -> None:
    """Make FILE, from `export` or `process`, the state in Kafka. Stop the agents first."""
    config = load_config(config_path)
    imported = import_state(config, read_snapshot(file), force=force, rewind=rewind)
    click.echo(f"Imported {counted(imported.experiments, 'experiment')} from {file}.")
    if imported.skipped:
        click.echo(
            f"The agents have read {imported.skipped} input offsets since it was exported, and "
            "those events are not in it. To count them, import it with --force --rewind.",
            err=True,
        )
