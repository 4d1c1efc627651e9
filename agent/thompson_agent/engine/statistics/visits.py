"""Which pulls were followed by another of the same unit in the same visit.

If that happens more after one arm than after the others, the arm has more trials for each visitor,
and its rate for each trial looks lower than it is.
"""

from collections.abc import Sequence

import numpy as np

from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.engine.statistics.unit_groups import UnitGroups
from thompson_agent.engine.store.decisions import DecisionStore
from thompson_agent.engine.store.states import Role

_PAUSE = 30 * 60_000
"""A visit ends after this long with no pull, as in web analytics, or after one window."""


class Visits:
    def __init__(self, stores: Sequence[DecisionStore], groups: UnitGroups) -> None:
        self._groups = groups
        self._ends = {store: store.end for store in stores}

    def configure(self, settings: ExperimentSettings) -> None:
        self._pause = min(settings.window, _PAUSE)

    def catch_up(self) -> None:
        """Looks at the decisions that have been stored since the last call."""
        for store, start in self._ends.items():
            self._ends[store] = store.end
            if start == store.end or not len(store.units):
                continue
            later, earlier = store.units.repeats_from(start)
            if not len(later):
                continue
            is_close = np.abs(store.times(later) - store.times(earlier)) <= self._pause
            # The places of a slate follow each other whatever their arms are.
            is_close &= np.maximum(store.get("position", later), store.get("position", earlier)) < 2
            is_close &= store.roles(later) & store.roles(earlier) & Role.PULL > 0
            self._groups.add_followed(store.get("arm", earlier[is_close]))
