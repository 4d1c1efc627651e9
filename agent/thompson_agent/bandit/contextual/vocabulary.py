"""Growing a feature map as contexts come, within limits."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from itertools import repeat
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from thompson_agent.bandit.contextual.features import (
    BENDS,
    Category,
    Codes,
    Feature,
    FeatureMap,
    Number,
    kind_of,
    values_of,
)
from thompson_agent.bandit.contextual.record_size import column_bytes, record_bytes, why_too_large
from thompson_agent.core import limits
from thompson_agent.core.contexts import Context

MOST_VALUES = 64
"""The values of one category that get a column."""
_LONGEST_VALUE = 256
"""In bytes. A longer value gets no column."""
_MEMORY = 2000
"""A value earns a column by coming several times among about this many that have none."""
_KNOTS, _SAMPLE = 17, 256
_MOST_COLUMNS = 512
_KINDS: dict[type, type[Feature]] = {int: Number, float: Number, str: Category, bool: Category}
_MOST_WEIGHTS, _MOST_SUMS = 128_000, 32_000_000
"""Arms × columns must fit a published record, and arms × columns² is the memory of the sums."""
_SPARE_BYTES = 0.75 * limits.RECORD_BYTES
"""Values and bends get columns while the record is smaller. The rest is for features and arms."""


def _fits(arms: int, columns: int) -> bool:
    return arms * columns <= _MOST_WEIGHTS and arms * columns**2 <= _MOST_SUMS


def why_too_many(arms: Sequence[Context], columns: int) -> str | None:
    """Why a model of this width cannot have arms with these features, if it cannot."""
    if len(arms) > limits.CONTEXTUAL_ARMS or not _fits(len(arms), columns):
        most = max(count for count in range(limits.CONTEXTUAL_ARMS + 1) if _fits(count, columns))
        return f"{len(arms)} arms, retired ones included, are past this model's limit of {most}"
    refused = Vocabulary().admit(arms, arms=1)
    return f"among the arms' features, {refused[0][1]}" if refused else None


def spare_columns(arms: int) -> int:
    """The width up to which values and bends get columns. The rest is kept for new features."""
    return min(math.isqrt(_MOST_SUMS // 4 // max(arms, 1)), _MOST_COLUMNS)


class _Stored(msgspec.Struct):
    features: list[Feature] = []
    width: int = 1
    reserved: dict[str, int] = {}
    samples: dict[int, tuple[int, list[float]]] = {}
    """By a number's place: how many of its values had come at its last fit, and a sample."""


class Vocabulary:
    def __init__(self, stored: bytes = b"", sightings: int = 4) -> None:
        """`sightings` is how often a value must come to get a column."""
        self._state = msgspec.msgpack.decode(stored, type=_Stored) if stored else _Stored()
        self._sightings = sightings
        self._known = {(each.name, type(each)) for each in self._state.features}
        self._candidates: dict[int, Counter[str]] = defaultdict(Counter)
        self._fresh: dict[int, list[NDArray[np.float32]]] = defaultdict(list)
        self._arrived: Counter[int] = Counter()
        self.map = FeatureMap(self._state.features, self._state.width)
        self.published_arms: Collection[str] = ()
        """The names that share a record with the map. It grows only as far as that record fits."""

    @property
    def reserved(self) -> dict[str, int]:
        """The columns that belong to no feature, by their labels."""
        return self._state.reserved

    def pack(self) -> bytes:
        return msgspec.msgpack.encode(self._state)

    def reserve(self, label: str) -> int:
        if label not in self.reserved:
            self.reserved[label] = self._allot(1)
            self._renew_map()
        return self.reserved[label]

    def admit(self, contexts: Sequence[Context], arms: int) -> list[tuple[int, str]]:
        """Adds the new features. Returns the index of each context that has no room, and why."""
        suspects = {name for name in set().union(*contexts) if self._may_be_new(name, contexts)}
        if not suspects:
            return []
        refused = []
        for index, context in enumerate(contexts):
            found = ((name, kind_of(context[name])) for name in suspects.intersection(context))
            new = [(name, kind) for name, kind in found if kind and (name, kind) not in self._known]
            if new and (why := self._add(sorted(new, key=lambda each: each[0]), arms)):
                refused.append((index, why))
        return refused

    def observe(self, contexts: Sequence[Context], room: int) -> Codes:
        """Encodes admitted contexts, and learns their values. `room` bounds the map's width."""
        codes, before = self.map.encode(contexts), self._state.width
        for place, feature in enumerate(self.map.features):
            if isinstance(feature, Number):
                self._note_numbers(place, feature, codes[:, place], room)
            elif len(feature.values) < MOST_VALUES and self._state.width < room:
                others = (codes[:, place] == feature.column).nonzero()[0].tolist()
                texts = values_of([contexts[at] for at in others], feature.name, Category)
                self._note_values(place, feature, texts, room)
        return codes if self._state.width == before else self.map.encode(contexts)

    def _may_be_new(self, name: str, contexts: Sequence[Context]) -> bool:
        known = {kind for kind in (Number, Category) if (name, kind) in self._known}
        values = map(dict.get, contexts, repeat(name))  # type: ignore[arg-type]
        return not known or not {None, *known} >= set(map(_KINDS.get, set(map(type, values))))

    def _add(self, new: list[tuple[str, type[Feature]]], arms: int) -> str | None:
        """Adds all of these features, or says why it adds none."""
        for count, (name, _) in enumerate(new, 1):
            if len(self._known) + count > limits.FEATURES:
                return f"the feature {name!r} would be past the limit of {limits.FEATURES} features"
            if not _fits(arms, self._state.width + count):
                return f"the feature {name!r} would make the model too large for {arms} arms"
            added = (kind(name, 0) for name, kind in new[:count])
            if why := why_too_large(self.published_arms, [*self._state.features, *added]):
                return f"the feature {name!r} {why}"
        self._state.features += [kind(name, self._allot(1)) for name, kind in new]
        self._known.update(new)
        self._renew_map()
        return None

    def _note_values(self, place: int, category: Category, texts: list[Any], room: int) -> None:
        counts, values = self._candidates[place], dict(category.values)
        free = None
        # A long batch is counted in parts, or every value would seem common.
        for start in range(0, len(texts), _MEMORY):
            if counts.total() > _MEMORY:
                counts.clear()
            counts.update(texts[start : start + _MEMORY])
            common = sorted((-n, text) for text, n in counts.items() if n >= self._sightings)
            for _, text in common:
                del counts[text]
                has_room = len(values) < MOST_VALUES and self._state.width < room
                if not has_room or text in values or len(text.encode()) > _LONGEST_VALUE:
                    continue
                free = self._free_bytes() if free is None else free
                if (size := column_bytes(len(self.published_arms), text)) <= free:
                    values[text], free = self._allot(1), free - size
        if len(values) > len(category.values):
            self._change(place, replace(category, values=values))

    def _note_numbers(
        self, place: int, number: Number, values: NDArray[np.float32], room: int
    ) -> None:
        """Fits the ranks again each time that the count of values has doubled.

        The first values alone would mislead: they may all be of one hour, or of one campaign.
        """
        seen, sample = self._state.samples.get(place, (0, []))
        values, stride = values[values == values], seen // (2 * _SAMPLE) + 1
        if len(kept := values[-self._arrived[place] % stride :: stride].copy()):
            self._fresh[place].append(kept)
        self._arrived[place] += len(values)
        if self._arrived[place] < max(seen, 1):
            return
        fresh, arrived = np.concatenate(self._fresh.pop(place)), self._arrived.pop(place)
        weights = np.repeat(
            [seen / max(len(sample), 1), arrived / len(fresh)], [len(sample), len(fresh)]
        )
        levels = (np.arange(_SAMPLE) + 0.5) / _SAMPLE
        pooled = np.quantile(
            np.concatenate([sample, fresh]), levels, weights=weights, method="inverted_cdf"
        )
        self._state.samples[place] = seen + arrived, pooled.tolist()
        knots = np.unique(pooled[np.linspace(0, _SAMPLE - 1, _KNOTS).astype(int)])
        ranks = (pooled.searchsorted(knots) + pooled.searchsorted(knots, "right")) / (2 * _SAMPLE)
        bends = number.bends
        may_bend = not bends and len(knots) > 2 and self._state.width + BENDS <= room
        if may_bend and BENDS * column_bytes(len(self.published_arms)) <= self._free_bytes():
            bends = self._allot(BENDS)
        fitted = replace(
            number, bends=bends, knots=tuple(knots.tolist()), ranks=tuple(ranks.tolist())
        )
        self._change(place, fitted)

    def _free_bytes(self) -> float:
        return _SPARE_BYTES - record_bytes(self.published_arms, self._state.features)

    def _allot(self, count: int) -> int:
        """Returns the first of this many new columns."""
        self._state.width += count
        return self._state.width - count

    def _change(self, place: int, feature: Feature) -> None:
        self._state.features[place] = feature
        self._renew_map()

    def _renew_map(self) -> None:
        self.map = FeatureMap(self._state.features, self._state.width)
