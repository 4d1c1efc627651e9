"""Each segment's current policy, and when it is worth computing again."""

from typing import NamedTuple

from thompson_agent.engine.decide.beliefs import Beliefs
from thompson_agent.models.policy import Policy

_SHARE = 0.1
"""The share of the time that may go to computing policies."""
_PERIOD = 1000
"""In milliseconds. The policies that were asked for in the latest such span are in demand."""
_GROWTH = 1.5
"""A policy is computed again, whatever the budget, once the evidence has grown by this factor."""


class RefreshBudget:
    """Holds the computing of policies to about a tenth of the time, however many are busy.

    A policy may be computed again once its age is ten times what it would take to compute all the
    policies in demand. That age is 2.5 ms for one experiment of ten arms, and 2.5 s for a thousand
    such. It is about three times as long if their pulls are weighted.
    """

    def __init__(self) -> None:
        self._demand: set[object] = set()
        self._effort = self._earlier_effort = 0
        self._period_end = 0

    def allows(self, key: object, work: int, age: int, now: int) -> bool:
        """`work` is in microseconds, and `age` is that of the cached policy."""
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


class PolicyCache:
    def __init__(self, beliefs: Beliefs, budget: RefreshBudget | None) -> None:
        """Without a budget, every decision is drawn from the latest posteriors."""
        self._beliefs, self._budget = beliefs, budget
        self._computed: dict[int, _Computed] = {}
        self._key = object()
        """Names this cache to the budget. An `id` could be that of a cache that was dropped."""

    @property
    def version(self) -> int:
        return self._beliefs.version

    @property
    def by_segment(self) -> bool:
        """Whether each segment has a policy. If not, ask only for that of segment 0."""
        return self._beliefs.by_segment

    def discard(self) -> None:
        """Call it after a change to the arms or the rules, which must take effect at once."""
        self._computed.clear()

    def is_current(self, segment: int) -> bool:
        computed = self._computed.get(segment)
        return computed is not None and computed.version == self.version

    def current(self, segment: int, now: int) -> Policy:
        """The cached policy. It is recomputed if the budget allows, or the evidence has grown."""
        version, computed, budget = self.version, self._computed.get(segment), self._budget
        if computed is not None:
            if computed.version == version:
                return computed.policy
            if budget and version < _GROWTH * computed.version:
                work, age = self._beliefs.effort, now - computed.time
                if not budget.allows((self._key, segment), work, age, now):
                    return computed.policy
        policy = self._beliefs.policy(segment)
        self._computed[segment] = _Computed(policy, version, now)
        return policy

    def recent(self, segment: int, now: int) -> Policy:
        """A policy that lags the evidence by at most 5%, which will do for impressions' regret."""
        computed = self._computed.get(segment)
        if computed is not None and self.version <= 1.05 * computed.version:
            return computed.policy
        return self.current(segment, now)

    def last(self, segment: int, now: int) -> Policy:
        """The cached policy however old it is, so that reading a view changes no decision."""
        computed = self._computed.get(segment)
        return computed.policy if computed else self.current(segment, now)
