"""Which of a unit's decisions start a trial, and which trial each of its rewards counts for.

Both go by event time alone, so the order of arrival does not matter. Many units are handled at
once. A search within one of them uses the complex key `unit + time × i`, since numpy orders complex
numbers by their real part first.
"""

from typing import NamedTuple

import numpy as np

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
        the decisions of one arm within a window of the first.
        """
        self._decisions, self._window = decisions, window
        pairs = _pairs(decisions.units, decisions.arms)
        self._by_arm = by_arm = pairs.argsort(kind="stable")
        self._arm_keys = keys = (pairs + 1j * decisions.times)[by_arm]
        starts = decisions.is_start[by_arm]
        if since is not None:
            starts = _regrouped(keys, starts, keys.imag >= since[decisions.units[by_arm]], window)
        self.is_start = np.empty_like(starts)
        self.is_start[by_arm] = starts
        self._trials = np.zeros(len(starts) + 1, np.intp)
        """The reference of each decision's trial, or 0 if it is forgotten. So is entry −1."""
        latest = _latest_start(keys, starts)
        self._trials[by_arm] = decisions.references[by_arm[latest]] * (latest >= 0)

    def of_decisions(self, references: Indices) -> Indices:
        """The trial of each of these decisions, or 0."""
        known = self._decisions.references
        ranks = known.argsort(kind="stable")
        at = ranks[np.minimum(known[ranks].searchsorted(references), len(known) - 1)]
        trials: Indices = self._trials[at] * (known[at] == references)
        return trials

    def before(self, units: Indices, times: Times, arms: Indices) -> Indices:
        """The trial of each unit's latest decision of that arm within a window before, or 0."""
        decisions = self._decisions
        at = _latest(decisions.units + 1j * decisions.times, units + 1j * times, self._window)
        if len(named := (arms != ANY_ARM).nonzero()[0]):
            wanted = _pairs(units[named], arms[named]) + 1j * times[named]
            found = _latest(self._arm_keys, wanted, self._window)
            at[named] = np.where(found < 0, -1, self._by_arm[found])
        return self._trials[at]

    def switches(self) -> Indices:
        """The decisions that start a trial while their unit has one open on another arm."""
        starts = self.is_start.nonzero()[0]
        units, times, positions = (column[starts] for column in self._decisions[:3])
        gaps = times[1:] - times[:-1]
        # The arms of one slate start together, and that is no change of arm.
        is_later = (gaps > 0) | (positions[1:] == 0)
        is_switch: Flags = (units[1:] == units[:-1]) & is_later & (gaps <= self._window)
        return starts[1:][is_switch]


def _pairs(units: Indices, arms: Indices) -> Indices:
    return units * (ANY_ARM + 1) + arms


def _latest(keys: Array, wanted: Array, window: int) -> Indices:
    """The index of the last key at or before each wanted one, within a window. −1 if none."""
    at = keys.searchsorted(wanted, "right") - 1
    gaps = wanted - keys[at]
    return np.where((gaps.real == 0) & (gaps.imag <= window), at, -1)


def _latest_start(keys: Array, starts: Flags) -> Indices:
    """For each key, the last start of its unit and arm that is not after it. −1 if none."""
    at = np.maximum.accumulate(np.where(starts, np.arange(len(keys)), -1))
    return np.where(keys.real[at] == keys.real, at, -1)


def _regrouped(keys: Array, starts: Flags, may_change: Flags, window: int) -> Flags:
    starts = starts & ~may_change
    earlier = _latest_start(keys, starts)
    at = (may_change & ((earlier < 0) | (keys.imag - keys.imag[earlier] > window))).nonzero()[0]
    pairs = np.append(keys.real, -1)
    at = at[pairs[at] != np.append(-1, pairs[at[:-1]])]
    while len(at):  # Each pass starts the next trial of every unit and arm.
        starts[at] = True
        following = keys.searchsorted(keys[at] + 1j * window, "right")
        at = following[pairs[following] == pairs[at]]
    return starts
