"""Finding equal values in a column."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from thompson_agent.core.arrays import Floats, Indices

_Key = TypeVar("_Key", bound=Hashable)


def numbered(values: Sequence[_Key]) -> tuple[list[_Key], Indices]:
    """The distinct values in order of appearance, and each value's index among them."""
    found = list(dict.fromkeys(values))
    if len(found) <= 1:
        return found, np.zeros(len(values), np.intp)
    numbers = {value: number for number, value in enumerate(found)}
    return found, np.fromiter(map(numbers.__getitem__, values), np.intp, len(values))


def distinct(numbers: Indices) -> tuple[Indices, Indices]:
    """The distinct numbers in order, and each one's index among them. None may be negative.

    It is `np.unique`, made quick for numbers that are small or nearly in order.
    """
    if len(numbers) and np.maximum.reduce(numbers) < 4 * len(numbers):
        is_used = np.bincount(numbers) > 0
        return is_used.nonzero()[0], (is_used.cumsum() - 1)[numbers]
    sorter = numbers.argsort(kind="stable")
    ordered = numbers[sorter]
    is_new = np.ones(len(sorter), bool)
    np.not_equal(ordered[1:], ordered[:-1], out=is_new[1:])
    place = np.empty_like(sorter)
    place[sorter] = is_new.cumsum() - 1
    return ordered[is_new], place


def sums_by(numbers: Indices, amounts: Floats, size: int = 0) -> Floats:
    """The sum of the amounts for each number from 0, and for at least `size` numbers."""
    return np.asarray(np.bincount(numbers, amounts, size), np.float64)


def first_positions(places: Indices, count: int) -> Indices:
    """For each number below `count`, where it first stands. Each must stand somewhere."""
    firsts = np.empty(count, np.intp)
    firsts[places[::-1]] = np.arange(len(places) - 1, -1, -1)
    return firsts


def groups(numbers: NDArray[np.integer[Any]]) -> Iterator[tuple[int, Indices]]:
    """Each distinct number, from the least, with its indexes in rising order."""
    if not len(numbers):
        return
    if not np.count_nonzero(numbers != numbers[0]):
        yield numbers.item(0), np.arange(len(numbers))
        return
    least, most = numbers.min(), numbers.max()
    # numpy sorts 16-bit numbers in linear time.
    keys = (numbers - least).astype(np.uint16) if most - least < 2**16 else numbers
    sorter = keys.argsort(kind="stable")
    ordered = numbers[sorter]
    starts = [0, *((ordered[1:] != ordered[:-1]).nonzero()[0] + 1).tolist()]
    for number, start, end in zip(
        ordered[starts].tolist(), starts, [*starts[1:], None], strict=True
    ):
        yield number, sorter[start:end]


def earlier_copies(numbers: NDArray[np.integer[Any]]) -> Indices:
    """For each index, how many earlier ones hold the same number."""
    sorter = numbers.argsort(kind="stable")
    ordered = numbers[sorter]
    counts = np.empty(len(numbers), np.intp)
    counts[sorter] = np.arange(len(numbers)) - ordered.searchsorted(ordered)
    return counts
