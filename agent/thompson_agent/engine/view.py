"""A copy of an experiment's state for readers: `status`, the metrics and the status page.

Nothing in a view changes after it is made, so another thread may read it.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.core.arrays import Flags, Floats, Indices
from thompson_agent.core.events import Refused
from thompson_agent.models.views import Bounds, ContextView


@dataclass(frozen=True, eq=False)
class SegmentView:
    """The posteriors of one segment. Each array has an entry for each of the experiment's arms."""

    segment: str | None
    """None is the whole experiment, which counts the events of every segment too."""
    pending: int
    """Decisions and impressions whose window is open and that have no reward yet."""
    pulls: NDArray[np.int64]
    successes: NDArray[np.int64]
    """As observed: without the prior, and not decayed."""
    failures: NDArray[np.int64]
    alpha: Floats
    """The posterior: prior, observations after decay, and open decisions by their age."""
    beta: Floats
    span: tuple[float, float] = (0.0, 1.0)
    """What the Betas' 0 and 1 stand for. If the model `learns_amounts`, it is in their units."""
    bounds: Bounds = field(default_factory=Bounds)


@dataclass(frozen=True)
class DelayView:
    """The learned delay from a decision to its reward, in seconds."""

    samples: int
    total: float
    """The sum of the observed delays."""
    median: float
    p90: float
    p99: float
    cut_off: bool
    """The window seems to end while rewards are still arriving."""


@dataclass(frozen=True, eq=False)
class PeriodsView:
    """The counts by event time. An entry is one arm in one segment, position and bucket of time."""

    first: NDArray[np.int64]
    """The earliest event time in each bucket, in order. It is 0 for counts from format 1."""
    last: NDArray[np.int64]
    bucket: Indices
    """Of each entry, in order. The rest of the arrays are by entry too."""
    segment: Indices
    """Its place in the experiment's `segments`. Here 0 is for the events that name none."""
    arm: Indices
    """Its place in the experiment's `arms`."""
    position: Indices
    """From 1, or 0 where none was given."""
    pulls: Floats
    waiting: Floats
    """The pulls whose window is open and that have no reward yet."""
    trials: Floats
    """Each counts for its position's weight, and as far as its feedback has come in."""
    successes: Floats
    """By the time of their decisions. Under `wait_for_window`, only those of closed ones."""
    earned: Floats
    """The sum of the rewards if the model `learns_amounts`, and otherwise the successes."""
    squares: Floats
    """The sum of their squares."""


@dataclass(frozen=True, eq=False)
class UnitsView:
    """What the pulls that had a unit show of repeat visitors. The arrays are [arm]."""

    design_effects: Floats
    """The factor by which they widen the variance of each arm's difference from the others."""
    design_effect: float
    """The mean of those factors over all trials."""
    pull_effect: float
    """The same factor for how the pulls fall on the arms."""
    reward_effect: float
    """The same factor for how the sum of the rewards falls on the arms."""
    pulls: Floats
    followed: Floats
    """The pulls after which the unit had another in the same visit."""
    earned: Floats
    squares: Floats
    """The sum of the squares of the trials' rewards."""
    keenest: Floats
    """About the most that one unit has earned, if that stands out from the rest."""


class RecentShare(NamedTuple):
    """Counts of events in which the older ones have faded."""

    part: float = 0.0
    whole: float = 0.0


class RewardTally(NamedTuple):
    """What has become of the reward events since the last reset."""

    zeros: float = 0.0
    """Those that were 0, and not refused."""
    refused: float = 0.0
    """For any reason but lateness, less those that have been sent again."""
    late: float = 0.0
    """Those that were not 0, and were refused as late."""
    ignored_refunds: float = 0.0
    """The sum of the refunds that `combine = "first"` has dropped, as a positive amount."""
    sized: float = 0.0
    """The other rewards, where they count in full, however large. The fields below are of those."""
    log_sizes: float = 0.0
    """The sum of the logarithms of their sizes."""
    largest: float = 0.0


class LateRewardsView(NamedTuple):
    """[arm]: unattributed rewards whose unit last saw that arm, longer than a window before."""

    seen: Floats
    due: Floats
    """How they would fall on the arms if they followed the pulls of their time."""


@dataclass(frozen=True, eq=False)
class SampleRatioView:
    """Sums over the impressions that logged a probability p, for each bin of arms."""

    impressions: int
    bins: Indices
    """The bin of each of the experiment's arms. The other arrays are by bin."""
    pulls: Floats
    seen: Floats
    """The sum of 1/p."""
    due: Floats
    """The most that `seen` is expected to be: 1 for each impression and active arm."""
    scatter: Floats
    """The sum of the squares of what each impression added to `seen − due`."""
    scatter_of_rest: Floats
    """The same for all the other bins together."""


@dataclass(frozen=True, eq=False)
class ExperimentView:
    name: str
    settings: ExperimentSettings
    arms: tuple[str, ...]
    """Retired arms too, until they are forgotten. The order is stable."""
    active: Flags
    segments: tuple[SegmentView, ...]
    """The whole experiment first."""
    paused_on: str | None
    dormant: bool
    """The experiment has left the config. It keeps its counts and takes no events."""
    held: int
    """Rewards that wait for their decision."""
    rewards: int
    """Reward events applied, totals included."""
    unmatched_rewards: int
    """Rewards counted by their arm alone, because their decision was unknown or forgotten."""
    ignored_names: int
    """Unknown arms that `eligible` and `exclude` named among known ones."""
    forgotten_early: int
    """Decisions and ids that a limit pushed out of memory before their time."""
    forgotten_pulls: int
    """Pulls of retired arms that have been forgotten."""
    expected_regret: float
    true_regret: float | None
    allocation: Floats
    """The probability with which each arm is drawn for the whole experiment, as last computed."""
    impressions: NDArray[np.int64]
    """Impressions that claim to follow a published allocation, since this agent took over."""
    expected_impressions: Floats
    """How those impressions would fall if they did follow it."""
    delay: DelayView | None
    """None until a reward has joined its decision."""
    unattributed_rewards: int = 0
    """Rewards of units that had no decision to credit. It falls if such a decision comes late."""
    fallbacks: int = 0
    """Impressions that were made without an allocation to draw from."""
    periods: PeriodsView | None = None
    position_weights: tuple[float, ...] = ()
    """What a pull counts for at each position of a slate. It is empty if none is weighted."""
    feedback_stopped: float | None = None
    """For how many seconds no rewards have come, if many are overdue and that is unusual."""
    subset_pulls: int = 0
    """Pulls that were drawn among a subset of the arms, which may depend on the visitor."""
    recent_refused: RecentShare = field(default_factory=RecentShare)
    """Refused rewards, among those that were neither 0 nor late."""
    recent_fallbacks: RecentShare = field(default_factory=RecentShare)
    reward_tally: RewardTally = field(default_factory=RewardTally)
    late_by_unit: LateRewardsView | None = None
    sample_ratio: SampleRatioView | None = None
    watermark: int | None = None
    """How far the input had been read."""
    refusals: tuple[Refused, ...] = ()
    """The latest of its events that were refused, oldest first."""
    context: ContextView | None = None
    units: UnitsView | None = None
    """None unless units are seen to return."""

    @property
    def design_effect(self) -> float:
        return self.units.design_effect if self.units else 1.0
