"""The seam between the engine and a reward model.

The engine says what happened, as `Observations`, and how much each pull counts, as an `Exposure`.
A model says what that implies, as a `JointPosterior`, and builds the `Policy` that draws the arms.
Its traits are in `config.models`. Arms are slots and segments are numbers. Where one segment is
asked for, 0 stands for the whole experiment.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import DTypeLike

from thompson_agent.bandit.policy import Rules
from thompson_agent.bandit.posteriors import BetaPosteriors
from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.core.arrays import Array, Flags, Floats, Indices
from thompson_agent.core.batch import EventBatch
from thompson_agent.core.contexts import Context
from thompson_agent.core.events import Prior
from thompson_agent.core.observations import Observations
from thompson_agent.core.refusals import Refusal
from thompson_agent.models.policy import Policy
from thompson_agent.models.views import Bounds
from thompson_agent.snapshots.cells import Journal

NEEDS_DECISION = "a contextual experiment learns from decisions: give a decision_id or a unit"
"""Why a model that `needs_decisions` takes no totals, and no reward that names only an arm."""


class Exposure(NamedTuple):
    """How much the pulls count now, beyond what has been observed of them.

    Each array is [segment, arm], and its row 0 is the whole experiment.
    """

    scale: float = 1.0
    """Multiplies the observations' weights, so that the newest observation weighs 1."""
    silent: Floats | None = None
    """Trials to add that have earned nothing so far. A negative number takes such trials away."""
    weight: Floats | None = None
    """Multiplies an arm's trials, silent ones included, and leaves what they earned as it is."""
    share: Floats | None = None
    """The part of an arm's evidence that counts, from 0 to 1."""
    size: Floats | None = None
    """[sum, segment, arm]: the factor by which periods have changed each sum in `sizes.Orders`."""


class JointPosterior(NamedTuple):
    """What is believed of every arm of one segment at one moment. The arrays are [arm].

    An arm's mean reward is low + (high − low) × Beta(alpha, beta). All the arms share that range,
    so it changes no comparison, and whatever draws from Betas can leave it out.
    """

    alpha: Floats
    beta: Floats
    trials: Floats
    """How many trials of the segment's own it rests on."""
    low: float = 0.0
    high: float = 1.0
    bounds: Bounds = Bounds()

    def among(self, arms: Indices, spread: float = 1.0) -> BetaPosteriors:
        """These arms' Betas, with their spread multiplied by `spread`."""
        return BetaPosteriors(self.alpha[arms] / spread**2, self.beta[arms] / spread**2)


class Pulls(NamedTuple):
    """How some new pulls were drawn. The first four fields have an entry for each pull."""

    arms: Indices
    positions: Array
    probabilities: Floats
    """0 where it is not known."""
    arm_counts: Indices
    """How many arms each was drawn among, or 0 where that is not known."""
    active: Indices
    """The slots of the arms that are active."""

    @classmethod
    def of_impressions(cls, events: EventBatch, arms: Indices, active: Indices) -> Self:
        is_given = events.restricted | (events.arm_count > 0)
        arm_counts = np.where(is_given, events.arm_count, len(active))
        return cls(arms, events.position, events.probability * ~events.fallback, arm_counts, active)


class RewardModel(Protocol):
    """The methods with a body suit most models."""

    columns: Mapping[str, DTypeLike] = {}
    """What to keep with each decision, and to hand back when it is observed."""

    def __init__(self, settings: ExperimentSettings, cells: Mapping[str, bytes]) -> None:
        """`cells` holds what `save` wrote, among the rest of the experiment's state."""

    def configure(self, settings: ExperimentSettings) -> None: ...

    def admit(self, events: EventBatch) -> list[tuple[int, Refusal]]:
        """Makes room for the contexts of impressions and requests, if it `reads_contexts`.

        Returns the index of each event whose context it cannot take, with the reason.
        """
        return []

    def encode(self, events: EventBatch) -> Array:
        """A row of codes for each admitted event: what the policy and `keep` need of it."""
        return np.zeros((len(events), 0))

    def keep(self, codes: Array, pulls: Pulls) -> dict[str, Array]:
        """The `columns` for new pulls, given the codes of each one's request or impression."""
        return {}

    def impute(self, observations: Observations, weights: Floats) -> None:
        """Counts open decisions as 0 for now, if it `needs_decisions`. Each is retracted later."""
        return None

    @staticmethod
    def check_rewards(
        settings: ExperimentSettings, rewards: Floats, joined: Flags
    ) -> list[tuple[int, str]]:
        """The index of each reward that the model cannot take, with the reason.

        `joined` is true for the rewards that belong to a decision, where several may be combined.
        """
        return []

    def judge(self, rewards: Floats, coins: Floats) -> Flags:
        """Which rewards count as successes. Each comes with a coin that is uniform on [0, 1)."""

    def update(self, observations: Observations, weights: Floats) -> None:
        """`weights` is what each row's trials count for under a half-life, before any scale."""

    def grow(self, segments: int, arms: int) -> None:
        """There are now this many segments and slots."""

    def rescale(self, factor: float | None) -> None:
        """Multiplies the weight of every observation so far. None sets each weight back to 1."""

    def posterior(self, segment: int, exposure: Exposure, priors: Floats) -> JointPosterior:
        """`priors` is [arm, 2]: each arm's Beta prior."""

    def policy(
        self,
        posterior: Callable[[], JointPosterior],
        active: Indices,
        rules: Rules,
        true_means: Floats | None,
        design_effect: float,
    ) -> Policy:
        """How to draw among the active arms now. `posterior` computes that of the segment.

        `true_means` has a `scaled` mean for each slot, or NaN where it is not known.
        `design_effect` is the factor by which repeat visitors widen the variance. The exposure, and
        so the posterior, allows for it already.
        """

    @property
    def effort(self) -> int:
        """About the microseconds that `policy` spends on fitting."""
        return 0

    def check_arms(self, features: Mapping[str, Context], known: Collection[str]) -> None:
        """Raises `Refusal` if it `reads_contexts`, and cannot go from the `known` arms to these."""
        return None

    def describe_arms(self, slots: Mapping[str, int], features: Sequence[Context]) -> None:
        """Takes each arm's slot and each slot's features after a change, if it `reads_contexts`."""
        return None

    def fit_prior(self, exposure: Exposure) -> Prior | None:
        """A prior for a new arm, fitted to the other arms. None if they have too little data."""

    def scaled(self, rewards: Floats) -> Floats:
        """Converts mean rewards to the scale of the posteriors, on which regret is counted."""

    def clear_arms(self, arms: list[int]) -> None:
        """Forgets these arms, whose slots will be used again."""

    def save(self, journal: Journal) -> None:
        """Writes cells whose names start with `model`."""
