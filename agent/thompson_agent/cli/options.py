"""The options and the types of values that the commands share."""

import math
from pathlib import Path
from typing import Any

import click

FILE = click.Path(dir_okay=False, path_type=Path)

config_option = click.option(
    "--config", "config_path", type=FILE, required=True, help="The TOML config."
)


class NumberType(click.ParamType[float]):
    """Unlike click's ranges, this refuses NaN and takes 1e6 for a whole number."""

    def __init__(self, least: float, most: float = 1e12, *, whole: bool = False) -> None:
        self.name = "integer" if whole else "number"
        self._least, self._most, self._whole = least, most, whole

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            number = float(value)
        except ValueError:
            number = math.nan
        if not self._least <= number <= self._most or (self._whole and not number.is_integer()):
            kind = "a whole number" if self._whole else "a number"
            self.fail(f"{value!r} is not {kind} from {self._least:g} to {self._most:g}", param, ctx)
        return int(number) if self._whole else number
