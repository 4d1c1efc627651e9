"""What the steps of the joiner work on."""

import sys
from dataclasses import dataclass

import numpy as np

from thompson_agent.bandit.arrays import Indices
from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.engine.catalogue import Catalogue
from thompson_agent.engine.join.delays import Delays
from thompson_agent.engine.join.deliveries import Deliveries
from thompson_agent.engine.join.ids import Impressions, OwnDecisions
from thompson_agent.engine.join.outcomes import Outcomes
from thompson_agent.engine.join.store import DecisionStore
from thompson_agent.engine.join.unit_log import UnitLog
from thompson_agent.engine.run import Run
from thompson_agent.engine.segments import Segments
from thompson_agent.models.protocol import ObservationSink


@dataclass(frozen=True)
class Parts:
    settings: ExperimentSettings
    catalogue: Catalogue
    segments: Segments
    model: ObservationSink
    own: OwnDecisions
    impressions: Impressions
    unit_log: UnitLog
    outcomes: Outcomes
    delays: Delays
    deliveries: Deliveries
    rng: np.random.Generator

    @property
    def implicit(self) -> bool:
        return self.settings.feedback == "implicit"

    @property
    def stores(self) -> tuple[DecisionStore, DecisionStore]:
        return self.own, self.impressions

    def room(self, store: DecisionStore) -> int:
        """How many more rows can be open. Explicit feedback makes room by forgetting."""
        if not self.implicit:
            return sys.maxsize
        return max(self.settings.max_pending - (store.end - store.closed), 0)

    def why_no_room(self) -> str:
        return f"open decisions would be past max_pending, {self.settings.max_pending}"

    def admit_segments(self, run: Run, at: Indices) -> tuple[Indices, Indices]:
        """As `Segments.admit`. Every table then has a row for each segment."""
        admitted = self.segments.admit(run, at, self.settings.max_segments, len(self.catalogue))
        self.outcomes.grow(len(self.segments), len(self.catalogue))
        return admitted
