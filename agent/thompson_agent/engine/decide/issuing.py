"""Making decisions: drawing their arms, storing them, and handing them to the driver."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from thompson_agent.bandit.arrays import Flags, Indices
from thompson_agent.core.batch import EventBatch
from thompson_agent.core.events import Decisions
from thompson_agent.engine.catalogue import Catalogue
from thompson_agent.engine.decide.cache import PolicyCache
from thompson_agent.engine.decide.drawing import draw
from thompson_agent.engine.decide.eligibility import is_restricted
from thompson_agent.engine.decide.regret import Regret
from thompson_agent.engine.run import Step
from thompson_agent.engine.segments import Segments
from thompson_agent.engine.store.ids import OwnDecisions
from thompson_agent.models.protocol import RewardModel


@dataclass(frozen=True)
class Issuer:
    experiment: str
    catalogue: Catalogue
    segments: Segments
    model: RewardModel
    policies: PolicyCache
    regret: Regret
    store: OwnDecisions
    count_pulls: Callable[[Indices, Flags, Step], None]
    """It takes the new rows, and which of them were drawn among a subset of the arms."""
    rng: np.random.Generator

    def issue(self, requests: EventBatch, counts: Indices, step: Step) -> None:
        """Makes `counts` decisions, or slates, for each request."""
        segments = self.segments.numbers(requests.segment.tolist())
        policy_of = partial(self.policies.current, now=step.now)
        whose = segments * self.policies.by_segment
        drawn, kept = draw(requests, whose, counts, self.catalogue, self.model, policy_of, self.rng)
        self.regret.add(drawn.expected_regret, drawn.true_regret)
        asked = drawn.requests
        units = requests.unit[asked] if requests.has("unit") else None
        kept |= {"segment": segments[asked], "arm": drawn.arms, "position": drawn.positions}
        rows, ids = self.store.issue(len(asked), step.now, units, **kept)
        has_slate = np.count_nonzero(drawn.positions)
        step.outputs.decisions.append(
            Decisions(
                experiment=self.experiment,
                timestamp=self.store.chunks[-1].last_arrival,
                decision_ids=ids,
                request_ids=requests.request_id[asked].tolist(),
                arms=self.catalogue.names[drawn.arms].tolist(),
                probabilities=drawn.probabilities.tolist(),
                segments=requests.segment[asked].tolist(),
                positions=drawn.positions.tolist() if has_slate else None,
                estimated=drawn.estimated.tolist() if has_slate else None,
            )
        )
        self.count_pulls(rows, is_restricted(requests)[asked], step)
