"""A policy says how arms are drawn at one moment, and with which probability.

A model builds one, and the engine keeps it until the evidence or the rules have changed. A draw is
one decision or one slate.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from thompson_agent.bandit.arrays import Flags, Floats, Indices
from thompson_agent.bandit.policy import Rules
from thompson_agent.core.batch import EventBatch
from thompson_agent.core.columns import Array
from thompson_agent.models.views import ContextView


class Requests(Protocol):
    """What a policy is asked to draw. A request for several draws is listed once for each."""

    def __len__(self) -> int: ...

    @property
    def is_plain(self) -> Flags:
        """Whether each asks for a single decision among all the active arms."""

    def codes(self, at: Indices) -> Array:
        """What the model's `encode` made of these requests."""

    def counts(self, at: Indices) -> Indices:
        """How many draws each of these requests asks for in all."""

    def by_size(self, at: Indices, block: int = 0) -> Iterator[tuple[Indices, Flags, int]]:
        """Splits these into groups whose slates are equally long, of at most `block` if given.

        Each group comes with the arms that it allows, as [request, active arm], and that length.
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
        """Yields groups of the requests with their picks, until each request has been in one."""

    def regret_of(self, impressions: EventBatch, slots: Indices) -> tuple[float, float]:
        """The expected and the true regret of pulls that were made elsewhere, of any arms."""

    def context_view(self) -> ContextView | None:
        """For readers: how the policy depends on the visitor's context, if it does."""
