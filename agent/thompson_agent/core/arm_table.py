"""Sums for each segment and arm."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from thompson_agent.core.arrays import Array, Floats
from thompson_agent.core.columns import pack_columns, unpack_columns


class ArmTable:
    """Named quantities, each an array of [segment, arm]. Floats count exactly up to 9e15.

    Segment 0 holds the events that name no segment. The whole experiment is the sum of all the
    segments, so the segments always add up to it.
    """

    def __init__(self, names: Iterable[str], stored: bytes = b"") -> None:
        self._numbers = {name: number for number, name in enumerate(names)}
        self._values = np.zeros((len(self._numbers), 1, 0))
        """[quantity, segment, arm], with room for more segments than there are."""
        self._changed = np.zeros((1, 0), bool)
        self._is_changed = False
        self._wholes: dict[str, Floats] = {}
        self.shape = 1, 0
        for block in unpack_columns(stored):
            place = block.pop("segment"), block.pop("arm")
            self.grow(int(place[0].max()) + 1, int(place[1].max()) + 1)
            for name, values in block.items():
                self[name][place] = values

    def __getitem__(self, name: str) -> Floats:
        """[segment, arm]. It must not be written to."""
        return self._values[self._numbers[name], : self.shape[0]]

    def of(self, name: str, segment: int) -> Floats:
        """[arm]: one segment's sums. Here 0 stands for the whole experiment."""
        if segment or self.shape[0] == 1:
            row: Floats = self._values[self._numbers[name], segment]
            return row
        if name not in self._wholes:
            self._wholes[name] = self[name].sum(axis=0)
        return self._wholes[name]

    def add(self, segments: Array, arms: Array, **amounts: Floats | float) -> None:
        """A segment and arm may come several times."""
        places = arms.astype(np.intp, copy=False)
        if self.shape[0] > 1:
            places = places + segments.astype(np.intp, copy=False) * self.shape[1]
        flat = self._values.reshape(len(self._values), -1)
        for name, amount in amounts.items():
            np.add.at(flat[self._numbers[name]], places, amount)
        self._changed.put(places, True)
        self._note_change()

    def replace(self, name: str, values: ArrayLike) -> None:
        self._changed[: self.shape[0]] |= self[name] != values
        self[name][:] = values
        self._note_change()

    def clear_arms(self, arms: list[int]) -> None:
        self._values[:, :, arms] = 0
        self._changed[: self.shape[0], arms] = True
        self._note_change()

    def grow(self, segments: int, arms: int) -> None:
        """Makes room for at least this many segments and arms."""
        self.shape = max(segments, self.shape[0]), max(arms, self.shape[1])
        rows, width = self._changed.shape
        if self.shape[0] > rows or self.shape[1] > width:
            # Segments come one at a time, so room is made for several.
            shape = self.shape[0] + rows // 4 if self.shape[0] > rows else rows, self.shape[1]
            values, changed = np.zeros((len(self._values), *shape)), np.zeros(shape, bool)
            values[:, :rows, :width], changed[:rows, :width] = self._values, self._changed
            self._values, self._changed = values, changed
            self._wholes.clear()

    def pack(self, whole: bool) -> bytes:
        """The sums that have changed since the last call, or all of them. It may be empty."""
        if whole:
            self._changed[:] = self._values.any(axis=0)
        elif not self._is_changed:
            return b""
        segments, arms = self._changed.nonzero()
        self._changed.fill(False)
        self._is_changed = False
        if not len(arms):
            return b""
        block = {"segment": segments.astype(np.uint16), "arm": arms.astype(np.uint16)}
        block.update(zip(self._numbers, self._values[:, segments, arms], strict=True))
        return pack_columns(block)

    def _note_change(self) -> None:
        self._is_changed = True
        if self._wholes:
            self._wholes.clear()
