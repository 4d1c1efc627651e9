"""An experiment's arms. Each has a slot, its place in every array, until it is forgotten."""

from collections.abc import Collection, Iterable, Mapping
from itertools import repeat
from typing import NamedTuple

import numpy as np
import orjson

from thompson_agent.core import limits
from thompson_agent.core.arrays import Floats, Indices
from thompson_agent.core.contexts import Context
from thompson_agent.core.events import Prior
from thompson_agent.core.refusals import Reason, Refusal, suggestion
from thompson_agent.engine.segments import why_too_large
from thompson_agent.snapshots.cells import Journal

NO_ARM, UNKNOWN_ARM = -1, -2
"""In place of a slot: the event names no arm, or one that the experiment does not have."""


class Arm(NamedTuple):
    name: str
    prior: Prior | None
    """None follows the experiment's setting."""
    retired_at: int | None
    features: Context | None = None


class Catalogue:
    def __init__(self, cells: Mapping[str, bytes]) -> None:
        stored = dict(map(orjson.loads, cells.get("arms", b"").splitlines()))
        self._arms: list[Arm | None] = [
            Arm(*stored[slot]) if stored[slot] else None for slot in range(len(stored))
        ]
        self._changed: set[int] = set()
        self.slots: dict[str, int] = {}
        self._index()

    def __len__(self) -> int:
        """The number of slots, free ones included."""
        return len(self._arms)

    def slot(self, name: str) -> int:
        if (slot := self.slots.get(name)) is None:
            raise Refusal(Reason.UNKNOWN_ARM, self.why_unknown(name))
        return slot

    def slots_of(self, names: list[str | None]) -> Indices:
        return np.fromiter(map(self._lookup.get, names, repeat(UNKNOWN_ARM)), np.intp, len(names))

    def why_unknown(self, name: str) -> str:
        return f"no arm {name!r}{suggestion(name, self.slots)}"

    def priors(self, default: Prior) -> Floats:
        """[arm, 2]"""
        return np.where(self._priors > 0, self._priors, default)

    def features(self, slots: Iterable[int]) -> list[Context]:
        return [(arm.features or {}) if (arm := self._arms[slot]) else {} for slot in slots]

    def describe(self, features: Mapping[str, Context]) -> None:
        """Replaces the features of these arms."""
        for name, each in features.items():
            if (slot := self.slots.get(name)) is not None and (arm := self._arms[slot]):
                self._set(slot, arm._replace(features=each))

    def check(self, add: Collection[str], retire: Collection[str], segments: int) -> None:
        """Refuses a change that retires an unknown arm, or is past a limit."""
        for name in retire:
            self.slot(name)
        count = len(self.slots.keys() | add)
        if count > limits.ARMS:
            raise Refusal(
                Reason.LIMIT,
                f"{count} arms, retired ones included, are past the limit of {limits.ARMS}",
            )
        active = set(self.names[self.active].tolist())
        if not limits.fits_allocation(active.union(add).difference(retire)):
            raise Refusal(Reason.LIMIT, "the names of the active arms would not fit an allocation")
        if segments * (slots := max(count, len(self))) > limits.POSTERIORS:
            raise Refusal(Reason.LIMIT, why_too_large(segments, slots))

    def change(
        self, add: Iterable[str], retire: Iterable[str], prior: Prior | None, now: int
    ) -> None:
        """An arm that comes back keeps its prior, as it keeps its counts."""
        free = [slot for slot in reversed(range(len(self))) if self._arms[slot] is None]
        for name in add:
            if name not in self.slots:
                if not free:
                    free.append(len(self))
                    self._arms.append(None)
                self.slots[name] = free.pop()
            slot = self.slots[name]
            known = self._arms[slot]
            self._set(slot, known._replace(retired_at=None) if known else Arm(name, prior, None))
        for name in retire:
            arm = self._arms[self.slots[name]] if name in self.slots else None
            if arm and arm.retired_at is None:
                self._set(self.slots[name], arm._replace(retired_at=now))
        self._index()

    def retired_before(self, time: int) -> list[int]:
        if self.first_retired is None or self.first_retired >= time:
            return []
        times = ((slot, arm.retired_at) for slot, arm in enumerate(self._arms) if arm)
        return [slot for slot, retired in times if retired is not None and retired < time]

    def forget(self, slots: Iterable[int]) -> None:
        for slot in slots:
            self._set(slot, None)
        self._index()

    def save(self, journal: Journal) -> None:
        if slots := range(len(self)) if journal.whole else self._changed:
            lines = (orjson.dumps((slot, tuple(self._arms[slot] or ()))) for slot in slots)
            journal.append("arms", b"\n".join(lines) + b"\n")
        self._changed.clear()

    def _set(self, slot: int, arm: Arm | None) -> None:
        if arm != self._arms[slot]:
            self._arms[slot] = arm
            self._changed.add(slot)

    def _index(self) -> None:
        arms = self._arms
        self.names = np.array([arm.name if arm else "" for arm in arms], object)
        self.slots = {arm.name: slot for slot, arm in enumerate(arms) if arm}
        self._lookup: dict[str | None, int] = {None: NO_ARM}
        self._lookup.update(self.slots.items())
        self.is_active = np.array([bool(arm and arm.retired_at is None) for arm in arms], bool)
        self.active: Indices = np.flatnonzero(self.is_active)
        self.known: Indices = np.fromiter(self.slots.values(), np.intp)
        self._priors = np.array([(arm and arm.prior) or (0, 0) for arm in arms]).reshape(-1, 2)
        retired = [arm.retired_at for arm in arms if arm and arm.retired_at is not None]
        self.first_retired = min(retired, default=None)
