"""Publishing each segment's probabilities when they change, at a bounded rate."""

from typing import Any, NamedTuple

import numpy as np
import orjson

from thompson_agent.core import limits
from thompson_agent.core.arrays import Floats
from thompson_agent.core.events import AllocationEvent
from thompson_agent.engine.catalogue import Catalogue
from thompson_agent.engine.decide.audit import AllocationAudit
from thompson_agent.engine.decide.cache import PolicyCache
from thompson_agent.engine.outputs import Outputs
from thompson_agent.engine.segments import Segments
from thompson_agent.models.policy import Policy

_NOTICEABLE = 1e-6
"""The least change in a probability that is published."""
_NOTICEABLE_GROWTH = 0.01
"""The least relative change in a posterior's parameter that is published. Clients draw among
subsets from the parameters, which can move while the probabilities do not."""
_SEGMENTS_AT_ONCE = 50
_SURELY_FITS = 250
"""With up to this many arms, an allocation and its Betas fit a record, however long the names."""


class _Published(NamedTuple):
    terms: object
    """The arms, the rules, and the parameters that are not arrays."""
    probabilities: Floats
    parameters: Floats
    time: int


class Allocations:
    def __init__(
        self,
        name: str,
        catalogue: Catalogue,
        segments: Segments,
        policies: PolicyCache,
        version: int,
    ) -> None:
        self._name, self._catalogue = name, catalogue
        self._segments, self._policies = segments, policies
        self.version = version
        self.audit = AllocationAudit()
        self._published: dict[int, _Published] = {}
        self._checked: dict[int, int] = {}
        """By segment, the version of the evidence that its allocation is known to reflect."""
        self._next = 0
        self._due = 0
        """The earliest time at which `publish` can have something to do."""

    def publish(self, interval: int, now: int, outputs: Outputs) -> bool:
        """Returns whether every allocation is up to date."""
        if 0 < self._due - now <= interval:
            return False
        count = len(self._segments) if self._policies.by_segment else 1
        version = self._policies.version
        turns, done, self._due = _SEGMENTS_AT_ONCE, True, now + interval
        # The whole experiment comes first, and the segments take turns.
        for segment in (0, *range(self._next + 1, count), *range(1, self._next + 1)):
            if self._checked.get(segment) == version:
                continue
            last = self._published.get(segment)
            if last and 0 <= now - last.time < interval:
                done, self._due = False, min(self._due, last.time + interval)
                continue
            if not turns:
                self._due = now
                return False
            turns, self._next = turns - 1, segment
            self._publish_if_changed(segment, self._policies.current(segment, now), now, outputs)
            if self._policies.is_current(segment):
                self._checked[segment] = version
            else:
                done = False
        if done:
            self._due = 0
        return done

    def withdraw(self, now: int, outputs: Outputs, first: int = 0) -> None:
        """Publishes an empty allocation for each segment from the number `first` on."""
        for segment in range(first, len(self._segments)):
            outputs.allocations.append(self._next_allocation(segment, {}, now))
            self._published.pop(segment, None)
            self._checked.pop(segment, None)

    def _publish_if_changed(self, segment: int, policy: Policy, now: int, outputs: Outputs) -> None:
        names, shares, rules = self._catalogue.names, policy.shares, policy.rules
        posteriors = policy.parameters() | {"arms": names[policy.active].tolist()}
        arrays = [each for each in posteriors.values() if isinstance(each, np.ndarray)]
        numbers = np.concatenate([np.zeros(0), *arrays])
        others = [each for each in posteriors.values() if not isinstance(each, np.ndarray)]
        paused_on = None if rules.paused_on is None else names[policy.active[rules.paused_on]]
        terms = others, rules.floor, paused_on
        published = _Published(terms, shares.probabilities, numbers, now)
        if (last := self._published.get(segment)) and _is_much_the_same(last, published):
            return
        self._published[segment] = published
        slots = policy.active[shares.arms]
        probabilities = dict(zip(names[slots].tolist(), shares.probabilities.tolist(), strict=True))
        allocation = self._next_allocation(segment, probabilities, now)
        if probabilities:
            by_slot = np.bincount(slots, shares.probabilities, len(names)).astype(np.float64)
            self.audit.note_allocation(segment, by_slot, now)
            allocation["min_probability"] = rules.floor
            allocation["paused_on"] = paused_on
            allocation["posteriors"] = {key: _plain(value) for key, value in posteriors.items()}
            is_large = len(policy.active) > _SURELY_FITS or not arrays
            if is_large and len(orjson.dumps(allocation)) > limits.RECORD_BYTES:
                del allocation["posteriors"]
        outputs.allocations.append(allocation)

    def _next_allocation(
        self, segment: int, probabilities: dict[str, float], now: int
    ) -> AllocationEvent:
        self.version += 1
        return AllocationEvent(
            type="allocation",
            experiment=self._name,
            segment=self._segments.names[segment],
            version=self.version,
            probabilities=probabilities,
            timestamp=now,
        )


def _is_much_the_same(last: _Published, new: _Published) -> bool:
    return bool(
        last.terms == new.terms
        and (np.abs(last.probabilities - new.probabilities) < _NOTICEABLE).all()
        and (
            np.abs(last.parameters - new.parameters) <= _NOTICEABLE_GROWTH * np.abs(new.parameters)
        ).all()
    )


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray) else value
