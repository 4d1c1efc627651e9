"""Each segment's current policy, and when it is worth computing again."""

from typing import NamedTuple

import numpy as np

from thompson_agent.engine.catalogue import Catalogue
from thompson_agent.engine.counts import FAILURES, SUCCESSES
from thompson_agent.engine.evidence import Evidence
from thompson_agent.engine.ledger import CHUNKS_PER_WINDOW
from thompson_agent.engine.policy import Policy, effort
from thompson_agent.engine.posteriors import Posteriors

_SHARE = 0.1
_PERIOD = 1000


class Pacer:
    """Holds the computing of policies to about a tenth of the time, however many are busy.

    Each may be computed again after ten times what it would take to compute all that are in
    demand: 2.5 ms for one experiment of ten arms, and 2.5 s for a thousand such.
    """

    def __init__(self) -> None:
        self._demand: set[object] = set()
        self._effort = self._earlier_effort = 0
        self._period_end = 0

    def allows(self, key: object, work: int, age: int, now: int) -> bool:
        if abs(now - self._period_end) > _PERIOD:
            self._period_end, self._earlier_effort, self._effort = now, self._effort, 0
            self._demand.clear()
        if key not in self._demand:
            self._demand.add(key)
            self._effort += work
        return abs(age) * 1000 * _SHARE >= max(self._effort, self._earlier_effort)


class _Computed(NamedTuple):
    policy: Policy
    version: int
    time: int


class Policies:
    def __init__(
        self, evidence: Evidence, catalogue: Catalogue, posteriors: Posteriors, pacer: Pacer | None
    ) -> None:
        self._evidence, self._catalogue, self._posteriors = evidence, catalogue, posteriors
        self._pacer = pacer
        self.paused_on: str | None = None
        self._computed: dict[int, _Computed] = {}

    def discard(self) -> None:
        """After a change to the arms or the rules, which no policy may lag behind."""
        self._computed.clear()
        self._evidence.version += 1

    def is_current(self, segment: int) -> bool:
        computed = self._computed.get(segment)
        return computed is not None and computed.version == self._evidence.version

    def current(self, segment: int, now: int) -> Policy:
        """Up to date, unless the pacer objects and less has been learned since than before."""
        version, computed = self._evidence.version, self._computed.get(segment)
        if computed is not None:
            if computed.version == version:
                return computed.policy
            if self._pacer and version < 2 * computed.version:
                work, age = self._effort(), now - computed.time
                if not self._pacer.allows((id(self), segment), work, age, now):
                    return computed.policy
        policy = self._compute(segment)
        self._computed[segment] = _Computed(policy, version, now)
        return policy

    def recent(self, segment: int, now: int) -> Policy:
        """Good enough to price a pull that was made elsewhere."""
        computed = self._computed.get(segment)
        if computed is not None and self._evidence.version <= 1.05 * computed.version:
            return computed.policy
        return self.current(segment, now)

    def last(self, segment: int, now: int) -> Policy:
        computed = self._computed.get(segment)
        return computed.policy if computed else self.current(segment, now)

    def _effort(self) -> int:
        evidence = self._evidence
        chunks = sum(len(each.chunks) for each in evidence.ledgers) if evidence.implicit else 0
        return effort(len(self._catalogue.active)) + 6 * min(chunks, 2 * CHUNKS_PER_WINDOW)

    def _compute(self, segment: int) -> Policy:
        settings, catalogue = self._evidence.settings, self._catalogue
        true_means = None
        if settings.true_means is not None:
            low, high = settings.reward_range
            known = [settings.true_means.get(name, np.nan) for name in catalogue.names]
            true_means = (np.array(known) - low) / (high - low)
        return Policy(
            *self._posteriors.of(segment),
            catalogue.active,
            reshape=settings.reshape,
            floor=1.0 if self._warming_up() else settings.min_probability,
            paused_on=None if self.paused_on is None else catalogue.slots[self.paused_on],
            true_means=true_means,
        )

    def _warming_up(self) -> bool:
        if not (needed := self._evidence.settings.warm_up):
            return False
        # Decay must not bring the warm-up back, and open decisions count as far as they have aged.
        values = self._evidence.counts.whole.values
        seen = np.maximum(
            values[SUCCESSES] + values[FAILURES], self._posteriors.observations(0).sum(axis=0)
        )
        return bool((seen[self._catalogue.active] < needed).any())
