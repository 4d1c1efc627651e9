"""Drawing the arms for a block of requests, each of which may have its own segment and subset."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from thompson_agent.bandit.arrays import Flags, Floats, Indices
from thompson_agent.bandit.contextual.features import Codes
from thompson_agent.core.batch import EventBatch
from thompson_agent.core.grouping import groups, numbered
from thompson_agent.engine.catalogue import Catalogue
from thompson_agent.engine.decide.cache import PolicyCache
from thompson_agent.engine.decide.contextual import ContextualPolicy
from thompson_agent.engine.decide.eligibility import allowed_arms, in_blocks, is_restricted
from thompson_agent.engine.decide.policy import Picks, Policy

_WORTH_AN_INTEGRAL = 32
"""This many decisions among one subset are drawn more quickly from its own probabilities."""
_CONTEXTS_AT_ONCE = 2048


class Drawn(NamedTuple):
    """Decisions in the order of their requests. Each array has an entry for each decision."""

    requests: Indices
    """Its request's position in the block."""
    arms: Indices
    probabilities: Floats
    positions: Indices
    """From 1 in a slate, and otherwise 0."""
    estimated: Flags
    expected_regret: float
    true_regret: float


class Drawing:
    """An answer is one decision or one slate. A request gets as many as its entry in `counts`."""

    def __init__(
        self, catalogue: Catalogue, policies: PolicyCache, rng: np.random.Generator, now: int
    ) -> None:
        self._catalogue, self._policies, self._rng, self._now = catalogue, policies, rng, now

    def draw(self, requests: EventBatch, segments: Indices, counts: Indices) -> Drawn:
        """Each request must allow an arm."""
        asked = np.arange(len(requests)).repeat(counts)
        is_special = (is_restricted(requests) | (requests.slate > 0))[asked]
        parts: list[tuple[Indices, Picks]] = []
        for segment, answers in groups(segments[asked]):
            policy, special = self._policies.current(segment, self._now), is_special[answers]
            assert isinstance(policy, Policy)
            if len(plain := answers[~special]):
                parts.append((plain, policy.draw(policy.shares, len(plain), self._rng)))
            if len(plain) < len(answers):
                for block in in_blocks(answers[special], self._catalogue):
                    picked = self._draw_special(policy, requests.take(asked[block]))
                    parts += [(block[which], picks) for which, picks in picked]
        return _in_order(parts, asked, requests.slate[asked] > 0)

    def draw_by_context(
        self, requests: EventBatch, codes: Codes, counts: Indices
    ) -> tuple[Drawn, Indices]:
        """`draw` for the contextual model. `codes` has each request's context.

        It also returns how many arms each request allows.
        """
        asked, arm_counts = np.arange(len(requests)).repeat(counts), np.zeros_like(counts)
        policy = self._policies.current(0, self._now)
        assert isinstance(policy, ContextualPolicy)
        parts: list[tuple[Indices, Picks]] = []
        for start in range(0, len(asked), _CONTEXTS_AT_ONCE):
            block = asked[start : start + _CONTEXTS_AT_ONCE]
            answers = requests.take(block)
            allowed, _ = allowed_arms(answers, self._catalogue)
            arm_counts[block] = allowed.sum(axis=1)
            for size, which in groups(_sizes(answers, allowed)):
                picks = policy.draw_for(codes[block[which]], allowed[which], size, self._rng)
                parts.append((start + which, picks))
        return _in_order(parts, asked, requests.slate[asked] > 0), arm_counts

    def _draw_special(self, policy: Policy, answers: EventBatch) -> Iterator[tuple[Indices, Picks]]:
        """Slates and subsets. `answers` has its request once for each answer."""
        allowed, _ = allowed_arms(answers, self._catalogue)
        for size, which in groups(_sizes(answers, allowed)):
            # The last few of a large request get the same probabilities as the rest of it.
            is_large = answers.count[which] >= _WORTH_AN_INTEGRAL
            if size == 1 and (len(which) >= _WORTH_AN_INTEGRAL or is_large.any()):
                _, subsets = numbered(list(map(bytes, np.packbits(allowed[which], axis=1))))
                is_common = is_large | (np.bincount(subsets)[subsets] >= _WORTH_AN_INTEGRAL)
                for _, alike in groups(subsets[is_common]):
                    alike = which[is_common][alike]
                    shares = policy.shares_among(allowed[alike[0]].nonzero()[0])
                    yield alike, policy.draw(shares, len(alike), self._rng)
                which = which[~is_common]
            if len(which):
                yield which, policy.draw_each(allowed[which], size, self._rng)


def _sizes(answers: EventBatch, allowed: Flags) -> Indices:
    """The positions that each answer gets."""
    sizes: Indices = np.minimum(np.maximum(answers.slate, 1), allowed.sum(axis=1))
    return sizes


def _in_order(parts: list[tuple[Indices, Picks]], asked: Indices, is_slate: Flags) -> Drawn:
    """Each part has the numbers of some answers, and their picks."""
    expected = sum(picks.expected_regret for _, picks in parts)
    true = sum(picks.true_regret for _, picks in parts)
    if len(parts) == 1 and parts[0][1].arms.shape[1] == 1:
        picks, places = parts[0][1], is_slate.astype(np.intp)
        columns = picks.arms.ravel(), picks.probabilities.ravel(), places, picks.estimated.ravel()
        return Drawn(asked, *columns, expected, true)
    sizes = np.empty(len(asked), np.intp)
    for answers, picks in parts:
        sizes[answers] = picks.arms.shape[1]
    starts, total = sizes.cumsum() - sizes, int(sizes.sum())
    arms, probabilities, estimated = (
        np.empty(total, np.intp),
        np.empty(total),
        np.empty(total, bool),
    )
    for answers, picks in parts:
        places = starts[answers, None] + np.arange(picks.arms.shape[1])
        arms[places], probabilities[places], estimated[places] = picks[:3]
    positions = (np.arange(total) - starts.repeat(sizes) + 1) * is_slate.repeat(sizes)
    return Drawn(asked.repeat(sizes), arms, probabilities, positions, estimated, expected, true)
