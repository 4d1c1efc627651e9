"""A policy says how arms are drawn at one moment, and with which probability.

A model builds one, and the engine keeps it until the evidence or the rules have changed. A draw is
one decision or one slate.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from thompson_agent.bandit.policy import Rules
from thompson_agent.core.arrays import Array, Flags, Floats, Indices
from thompson_agent.core.batch import EventBatch
from thompson_agent.models.views import ContextView


class Requests(NamedTuple):
    """What a policy is asked to draw. A request for several draws has an entry for each."""

    is_plain: Flags
    """Whether it asks for a single decision among all the active arms."""
    counts: Indices
    """How many draws its request asks for in all."""
    codes: Array
    """What the model's `encode` made of its request."""
    by_size: Callable[[Indices, int | None], Iterator[tuple[Indices, Flags, int]]]
    """Splits some entries into groups whose slates are equally long, up to a given number of them.

    Each group comes with the arms that it allows, as [entry, active arm], and with that length.
    """


class Picks(NamedTuple):
    """The arms of some draws. Each array is [draw, position]; a decision has one position."""

    arms: Indices
    """Slots."""
    probabilities: Floats
    estimated: Flags
    """Whether the probability is a Monte Carlo estimate."""
    expected_regret: float
    true_regret: float


class Shares(NamedTuple):
    """How single decisions fall among some arms."""

    arms: Indices
    """Places among the active arms."""
    probabilities: Floats
    expected_max: float = 0.0
    true_max: float = 0.0


class Policy(Protocol):
    """Its probabilities never change, and its draws always agree with them."""

    active: Indices
    """The slots of the arms that it draws from."""
    rules: Rules

    @property
    def shares(self) -> Shares:
        """The allocation: how decisions fall among all the active arms."""

    def parameters(self) -> dict[str, Any]:
        """What a client needs to draw as this policy does: a `family`, and its parameters."""

    def draw(self, requests: Requests, rng: np.random.Generator) -> Iterator[tuple[Indices, Picks]]:
        """Yields groups of the entries with their picks, until each entry has been in one."""

    def regret_of(self, impressions: EventBatch, slots: Indices) -> tuple[float, float]:
        """The expected and the true regret of pulls that were made elsewhere, of any arms."""

    def context_view(self) -> ContextView | None:
        """For readers: how the policy depends on the visitor's context, if it does."""
