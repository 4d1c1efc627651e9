"""From contexts to the columns of a regression.

Column 0 is the intercept. A category has a column for each of its common values, and one for all
the others. A number is replaced by its rank u in [0, 1], so that its scale and its outliers do not
matter. It has a column for √12 (u − ½), and four triangular bases on u that let the effect bend.

On the way a context becomes codes, one float32 for each feature: the number itself, the column of
the category's value, or NaN if the feature is missing. Codes are what is kept with a decision.
"""

import math
import struct
from array import array
from bisect import bisect
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import repeat
from typing import Any

import numpy as np
from msgspec import Struct
from msgspec.structs import replace
from numpy.typing import NDArray

from thompson_agent.core.arrays import Floats
from thompson_agent.core.contexts import LARGEST, Context

Codes = NDArray[np.float32]
"""[context, feature]"""

BENDS = 4
_SLOPE = math.sqrt(12)
_pack_single, _unpack_single = struct.Struct("f").pack, struct.Struct("f").unpack
_NUMBERS = frozenset({int, float})
_WORDS: dict[Any, str | None] = {True: "true", False: "false", "": None}


class Number(Struct, frozen=True, tag="number"):
    name: str
    column: int
    bends: int = 0
    """The first of its triangular bases, or 0 if it has none."""
    knots: tuple[float, ...] = (0.0,)
    """Rising values. The rank runs straight from one to the next."""
    ranks: tuple[float, ...] = (0.5,)


class Category(Struct, frozen=True, tag="category"):
    name: str
    column: int
    """For the values that have no column of their own."""
    values: dict[str, int] = {}


Feature = Number | Category

_Line = tuple[float, float, float]
"""A knot, its rank, and the slope of the rank after it."""
_Ranking = tuple[int, int, tuple[float, ...], list[_Line]]
"""A number's column, bends, knots and lines."""
_Columns = tuple[dict[Any, int], int]
"""A category's column for each value, and that for the rare ones."""


class FeatureMap:
    """The columns at one moment. Later maps only add features and columns to it."""

    def __init__(self, features: Sequence[Feature] = (), width: int = 1) -> None:
        self.features, self.width = tuple(features), width

    def encode(self, contexts: Sequence[Context]) -> Codes:
        """Features that the map does not know are left out."""
        codes = np.empty((len(contexts), len(self.features)), np.float32)
        for place, feature in enumerate(self.features):
            values = values_of(contexts, feature.name, type(feature))
            if isinstance(feature, Number):
                # A missing value, None, becomes NaN.
                codes[:, place] = np.array(values, np.float64).clip(-LARGEST, LARGEST)
            else:
                columns: dict[Any, float] = {**feature.values, None: np.nan}
                codes[:, place] = list(map(columns.get, values, repeat(feature.column)))
        return codes

    def design(self, codes: Codes) -> Floats:
        """[context, column]. The codes may come from an earlier or a later map."""
        design = np.zeros((len(codes), self.width))
        design[:, 0] = 1
        for feature, values in zip(self.features, codes.T, strict=False):
            rows = (values == values).nonzero()[0]
            values = values[rows]
            if isinstance(feature, Category):
                design[rows, np.where(values < self.width, values, feature.column).astype(int)] = 1
                continue
            ranks = np.interp(values, feature.knots, feature.ranks)
            design[rows, feature.column] = _SLOPE * (ranks - 0.5)
            if feature.bends:
                above, below = np.modf(ranks * (BENDS - 1))
                columns = feature.bends + below.astype(int)
                design[rows, columns], design[rows, columns + 1] = 1 - above, above
        return design

    def row(self, context: Context) -> Floats:
        """`design` for one context. The client calls it for every choice, so it avoids numpy."""
        blank, numbers, categories = self._lookups
        row = blank[:]
        value: Any
        for name, value in context.items():
            if (kind := type(value)) is str or kind is bool:
                if name in categories and value != "":
                    columns, rare = categories[name]
                    row[columns.get(value, rare)] = 1.0
            elif name in numbers and value is not None:
                column, bends, knots, lines = numbers[name]
                if knots[0] < value < knots[-1]:
                    (value,) = _unpack_single(_pack_single(value))  # As it is in the codes.
                knot, rank, slope = lines[bisect(knots, value)]
                rank += slope * (value - knot)
                row[column] = _SLOPE * (rank - 0.5)
                if bends:
                    below = int(place := rank * (BENDS - 1))
                    row[bends + below + 1] = above = place - below
                    row[bends + below] = 1.0 - above
        return np.frombuffer(row)

    def groups(self) -> Iterator[tuple[Feature, str, list[int]]]:
        """The columns that share a prior variance, each set with its feature and a label."""
        for feature in self.features:
            if isinstance(feature, Category):
                yield feature, "values", [feature.column, *feature.values.values()]
            else:
                yield feature, "slope", [feature.column]
                if feature.bends:
                    yield feature, "bends", list(range(feature.bends, feature.bends + BENDS))

    def without_gaps(self) -> tuple["FeatureMap", list[int]]:
        """A map with no columns but the intercept and the features', and those columns here."""
        columns = sorted([0, *(column for _, _, group in self.groups() for column in group)])
        moved = {column: place for place, column in enumerate(columns)}
        features: list[Feature] = []
        for each in self.features:
            if isinstance(each, Number):
                features.append(replace(each, column=moved[each.column], bends=moved[each.bends]))
            else:
                values = {value: moved[column] for value, column in each.values.items()}
                features.append(replace(each, column=moved[each.column], values=values))
        return FeatureMap(features, len(columns)), columns

    @cached_property
    def _lookups(self) -> tuple["array[float]", dict[str, _Ranking], dict[str, _Columns]]:
        """What `row` needs: the row of an empty context, and both kinds of feature by name."""
        numbers, categories = {}, {}
        for each in self.features:
            if isinstance(each, Number):
                numbers[each.name] = each.column, each.bends, each.knots, _lines(each)
            else:
                truths = {k: each.values[word] for k, word in _WORDS.items() if word in each.values}
                categories[each.name] = each.values | truths, each.column
        return array("d", [1] + [0] * (self.width - 1)), numbers, categories


def kind_of(value: object) -> type[Feature] | None:
    """A name that comes with numbers and with text is two features."""
    if value is None or value == "":
        return None
    return Number if type(value) in _NUMBERS else Category


def values_of(contexts: Sequence[Context], name: str, kind: type[Feature]) -> list[Any]:
    """Each context's number or text, or None if it has none."""
    values: list[Any] = list(map(dict.get, contexts, repeat(name)))  # type: ignore[arg-type]
    types = set(map(type, values)) - {type(None)}
    if not types <= (_NUMBERS if kind is Number else {str, bool}):
        values = [value if kind_of(value) is kind else None for value in values]
    return values if kind is Number else list(map(_WORDS.get, values, values))


def _lines(number: Number) -> list[_Line]:
    """The rank below the first knot, and from each knot on."""
    slopes = [*(np.diff(number.ranks) / np.diff(number.knots)).tolist(), 0.0]
    return [(0.0, number.ranks[0], 0.0), *zip(number.knots, number.ranks, slopes, strict=True)]
