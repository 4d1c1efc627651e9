"""Making the decisions for a block of requests, each of which may have its own segment and subset.

A draw is one decision or one slate. The policy picks the arms, in groups that suit it. This module
puts the picks back into the sequence of the requests, stores them, and hands them to the driver.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from thompson_agent.core.arrays import Array, Flags, Floats, Indices
from thompson_agent.core.batch import EventBatch
from thompson_agent.core.events import Decisions
from thompson_agent.core.grouping import groups
from thompson_agent.engine.catalogue import Catalogue
from thompson_agent.engine.decide.cache import PolicyCache
from thompson_agent.engine.decide.eligibility import allowed_arms, in_blocks, is_restricted
from thompson_agent.engine.decide.regret import Regret
from thompson_agent.engine.run import Step
from thompson_agent.engine.segments import Segments
from thompson_agent.engine.store.ids import OwnDecisions
from thompson_agent.models.policy import Picks, Requests
from thompson_agent.models.protocol import Pulls, RewardModel


class Drawn(NamedTuple):
    """Decisions in the sequence of their requests. Each array has an entry for each decision."""

    requests: Indices
    """Its request's index in the block."""
    arms: Indices
    probabilities: Floats
    positions: Indices
    """From 1 in a slate, and otherwise 0."""
    estimated: Flags
    expected_regret: float
    true_regret: float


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
        """Makes `counts` draws for each request, which must allow an arm."""
        segments = self.segments.numbers(requests.segment.tolist())
        drawn, kept = self._draw(requests, segments, counts, step.now)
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

    def _draw(
        self, requests: EventBatch, segments: Indices, counts: Indices, now: int
    ) -> tuple[Drawn, dict[str, Array]]:
        """Also returns the model's columns for the decisions."""
        codes, active = self.model.encode(requests), self.catalogue.active
        asked = np.arange(len(requests)).repeat(counts)
        arm_counts = np.full(len(requests), len(active))  # `by_size` lowers it for a subset.
        is_plain = ~(is_restricted(requests) | (is_slate := requests.slate > 0))

        def by_size(
            owners: Indices, at: Indices, most: int | None
        ) -> Iterator[tuple[Indices, Flags, int]]:
            """`Requests.by_size`, for draws that belong to these requests."""
            for block in in_blocks(at, self.catalogue, most):
                events = requests.take(owners[block])
                allowed, _ = allowed_arms(events, self.catalogue)
                arm_counts[owners[block]] = among = allowed.sum(axis=1)
                for size, which in groups(np.minimum(np.maximum(events.slate, 1), among)):
                    yield block[which], allowed.take(which, 0), size

        parts: list[tuple[Indices, Picks]] = []
        for segment, draws in groups(segments[asked] * self.policies.by_segment):
            at = asked[draws]
            asking = is_plain[at], requests.count[at], codes.take(at, 0)
            some = Requests(*asking, partial(by_size, at))
            picked = self.policies.current(segment, now).draw(some, self.rng)
            parts += [(draws[which], picks) for which, picks in picked]
        drawn = _merged(parts, asked, is_slate[asked])
        if not self.model.columns:
            return drawn, {}
        at = drawn.requests
        pulls = Pulls(drawn.arms, drawn.positions, drawn.probabilities, arm_counts[at], active)
        return drawn, self.model.keep(codes[at], pulls)


def _merged(parts: list[tuple[Indices, Picks]], asked: Indices, is_slate: Flags) -> Drawn:
    """Each part has the numbers of some draws, and their picks."""
    expected = sum(picks.expected_regret for _, picks in parts)
    true = sum(picks.true_regret for _, picks in parts)
    if len(parts) == 1 and parts[0][1].arms.shape[1] == 1:
        picks, places = parts[0][1], is_slate.astype(np.intp)
        columns = picks.arms.ravel(), picks.probabilities.ravel(), places, picks.estimated.ravel()
        return Drawn(asked, *columns, expected, true)
    sizes = np.empty(len(asked), np.intp)
    for draws, picks in parts:
        sizes[draws] = picks.arms.shape[1]
    starts, total = sizes.cumsum() - sizes, int(sizes.sum())
    arms, probabilities = np.empty(total, np.intp), np.empty(total)
    estimated = np.empty(total, bool)
    for draws, picks in parts:
        places = starts[draws, None] + np.arange(picks.arms.shape[1])
        arms[places], probabilities[places], estimated[places] = picks[:3]
    positions = (np.arange(total) - starts.repeat(sizes) + 1) * is_slate.repeat(sizes)
    return Drawn(asked.repeat(sizes), arms, probabilities, positions, estimated, expected, true)
