"""Keeps the decisions of a log as fresh as they would have been live.

The engine applies a whole batch and then decides. Live, a batch holds a moment of traffic. From a
file it can hold all the rewards, so it is cut where a waiting decision would learn from the future.
"""

import itertools
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from thompson_agent.core.arrays import Indices
from thompson_agent.core.batch import EventBatch, Kind
from thompson_agent.core.grouping import groups, numbered

DRIFT = 0.02
"""A decision is made before its experiment has learned this share more."""


def fresh_parts(
    events: EventBatch, evidence: Callable[[str], int], decides_on_reward: Callable[[str], bool]
) -> Iterator[EventBatch]:
    """Parts to apply one by one, deciding after each. `evidence` is asked anew for each part."""
    names, numbers = numbered(events.experiment.tolist())
    kinds = events.kind
    is_reward = (kinds == Kind.REWARD) | (kinds == Kind.TOTALS)
    in_loop = np.array(list(map(decides_on_reward, names)))[numbers]
    waits = (kinds == Kind.REQUEST) | (is_reward & in_loop)
    if not (waits.any() and is_reward.any()):
        yield events
        return
    trials = np.where(kinds == Kind.TOTALS, events.trials, is_reward).astype(np.float64)
    cuts = [
        _cut(rows, np.flatnonzero(waits[rows]), trials[rows], partial(evidence, names[number]))
        for number, rows in groups(numbers)
    ]
    for parts in itertools.zip_longest(*cuts, fillvalue=np.zeros(0, np.intp)):
        yield events.take(np.sort(np.concatenate(parts)))


def _cut(
    rows: Indices, waiting: Indices, trials: np.ndarray, evidence: Callable[[], int]
) -> Iterator[Indices]:
    """The parts of one experiment's rows. `waiting` are the places that earn a decision."""
    learned = np.append(0, trials.cumsum())
    start = 0
    while start < len(rows):
        stop = len(rows)
        if (index := waiting.searchsorted(start)) < len(waiting):
            by_then = learned[waiting[index] + 1]
            allowed = by_then + DRIFT * (evidence() + by_then - learned[start])
            stop = int(learned.searchsorted(allowed, side="right")) - 1
        yield rows[start:stop]
        start = stop
