"""Which of a unit's decisions start a trial, and which trial each of its rewards counts for.

Both go by event time alone, so the order of arrival does not matter. Many units are handled at
once. A search within one of them uses the complex key `unit + time × i`, since numpy orders complex
numbers by their real part first.
"""

from typing import NamedTuple

import numpy as np

from thompson_agent.core import limits
from thompson_agent.core.arrays import Array, Flags, Indices, Times
from thompson_agent.engine.store.unit_log import ANY_ARM


class UnitDecisions(NamedTuple):
    units: Indices
    """A small number for each unit."""
    times: Times
    positions: Indices
    arms: Indices
    references: Indices
    is_start: Flags
    """Whether each starts a trial."""

    def ranking(self) -> Indices:
        """Sorts by unit and time. Of decisions at one time, the top of a slate comes last."""
        return np.lexsort((self.references, self.arms, -self.positions, self.times, self.units))


class Trials:
    def __init__(self, decisions: UnitDecisions, window: int, since: Times | None) -> None:
        """The decisions must be sorted by their `ranking`.

        With `since`, a time for each unit, its decisions from then on are grouped anew: a trial is
        the decisions in one position within a window of the first, whatever their arms. A decision
        that is part of no slate is in the top position.
        """
        self._decisions, self._window = decisions, window
        order, keys = self._sorted_by(np.maximum(decisions.positions, 1))
        starts = decisions.is_start[order]
        if since is not None:
            starts = _regrouped(keys, starts, keys.imag >= since[decisions.units[order]], window)
        self.is_start = np.empty_like(starts)
        self.is_start[order] = starts
        self._trials = np.zeros(len(starts) + 1, np.intp)
        """The reference of each decision's trial, or 0 if it is forgotten. So is entry −1."""
        self._find_trials(order, keys)
        # Version 0.2.0 stored a revisit as part of its arm's trial, which may be in any position.
        if not self._trials[:-1].all():
            self._find_trials(*self._sorted_by(decisions.arms))

    def of_decisions(self, references: Indices) -> Indices:
        """The trial of each of these decisions, or 0."""
        if not len(known := self._decisions.references):
            return np.zeros_like(references)
        ranks = known.argsort(kind="stable")
        at = ranks[np.minimum(known[ranks].searchsorted(references), len(known) - 1)]
        trials: Indices = self._trials[at] * (known[at] == references)
        return trials

    def of_rewards(self, units: Indices, times: Times, arms: Indices) -> Indices:
        """The trial of each unit's decision of that arm that is `_nearest` to the time, or 0."""
        if not len((decisions := self._decisions).units):
            return np.zeros_like(units)
        at = _nearest(decisions.units + 1j * decisions.times, units + 1j * times, self._window)
        if len(named := (arms != ANY_ARM).nonzero()[0]):
            wanted = _pairs(units[named], arms[named]) + 1j * times[named]
            order, keys = self._sorted_by(decisions.arms)
            found = _nearest(keys, wanted, self._window)
            at[named] = np.where(found < 0, -1, order[found])
        return self._trials[at]

    def _sorted_by(self, column: Indices) -> tuple[Indices, Array]:
        """The order that sorts the decisions by unit, this column and time, and their keys."""
        pairs = _pairs(self._decisions.units, column)
        order = pairs.argsort(kind="stable")
        return order, (pairs + 1j * self._decisions.times)[order]

    def _find_trials(self, order: Indices, keys: Array) -> None:
        """Gives each decision that has no trial the latest one that its pair has started."""
        latest = _latest_start(keys, self.is_start[order])
        is_found = (latest >= 0) & (self._trials[order] == 0)
        self._trials[order[is_found]] = self._decisions.references[order[latest[is_found]]]


def _pairs(units: Indices, column: Indices) -> Indices:
    """One number for each pair of a unit and an arm, or of a unit and a position."""
    return units * (ANY_ARM + 1) + column


def _nearest(keys: Array, wanted: Array, window: int) -> Indices:
    """For each wanted key, the index of the last one at or before it, within a window.

    Failing that it is the next one, if clocks can differ by that much, or else −1.
    """
    at = keys.searchsorted(wanted, "right") - 1
    gaps = wanted - keys[at]
    if len(missing := ((at < 0) | (gaps.real != 0) | (gaps.imag > window)).nonzero()[0]):
        following = keys[np.minimum(at[missing] + 1, len(keys) - 1)]
        leads = following - wanted[missing]
        is_near = (leads.real == 0) & (leads.imag > 0) & (leads.imag <= limits.CLOCK_SKEW)
        at[missing] = np.where(is_near, keys.searchsorted(following, "right") - 1, -1)
    return at


def _latest_start(keys: Array, starts: Flags) -> Indices:
    """For each key, the last start of its pair that is not after it. −1 if none."""
    at = np.maximum.accumulate(np.where(starts, np.arange(len(keys)), -1))
    return np.where(keys.real[at] == keys.real, at, -1)


def _regrouped(keys: Array, starts: Flags, may_change: Flags, window: int) -> Flags:
    starts = starts & ~may_change
    earlier = _latest_start(keys, starts)
    at = (may_change & ((earlier < 0) | (keys.imag - keys.imag[earlier] > window))).nonzero()[0]
    pairs = np.append(keys.real, -1)
    at = at[pairs[at] != np.append(-1, pairs[at[:-1]])]
    while len(at):  # Each pass starts the next trial of every pair.
        starts[at] = True
        following = keys.searchsorted(keys[at] + 1j * window, "right")
        at = following[pairs[following] == pairs[at]]
    return starts
