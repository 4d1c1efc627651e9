"""Options that several commands share."""

from pathlib import Path

import click

FILE = click.Path(dir_okay=False, path_type=Path)

config_option = click.option(
    "--config", "config_path", type=FILE, required=True, help="The TOML config."
)
