"""The types of the numbers that `simulate` takes."""

import math
from typing import Any

import click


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


class Means(click.ParamType[tuple[float, ...]]):
    name = "means"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        means = tuple(NumberType(0, 1).convert(each, param, ctx) for each in value.split(","))
        if len(means) < 2:
            self.fail("give two or more means with commas between, such as 0.05,0.04", param, ctx)
        return means
