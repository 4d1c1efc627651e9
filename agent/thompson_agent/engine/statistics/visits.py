"""Which pulls were followed by another of the same unit in the same visit.

If that happens more after one arm than after the others, the arm has more trials for each visitor,
and its rate for each trial looks lower than it is.
"""

from collections.abc import Sequence

import numpy as np

from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.core.arrays import Indices
from thompson_agent.engine.statistics.unit_groups import UnitGroups
from thompson_agent.engine.store.decisions import DecisionStore

_PAUSE = 30 * 60_000
"""A visit ends after this long with no pull, as in web analytics, or after one window."""


class Visits:
    def __init__(self, stores: Sequence[DecisionStore], groups: UnitGroups) -> None:
        self._groups = groups
        self._ends = {store: store.end for store in stores}

    def configure(self, settings: ExperimentSettings) -> None:
        self._pause = min(settings.window, _PAUSE)
        self._views_are_trials = settings.trial == "decision"

    def catch_up(self) -> None:
        """Looks at the decisions that have been stored since the last call."""
        for store, start in self._ends.items():
            self._ends[store] = store.end
            if self._views_are_trials and start < store.end and len(store.units):
                self._count(store, *store.units.repeats_from(start))

    def _count(self, store: DecisionStore, later: Indices, earlier: Indices) -> None:
        if not len(later):
            return
        pairs = np.concatenate([later, earlier])
        times, positions = store.times(pairs), store.get("position", pairs)
        is_close = np.abs(times[: len(later)] - times[len(later) :]) <= self._pause
        # The places of a slate follow each other whatever their arms are.
        is_close &= positions.reshape(2, -1).max(axis=0) < 2
        if len(earlier := earlier[is_close]):
            self._groups.add_followed(store.get("arm", earlier))
