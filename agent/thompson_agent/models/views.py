"""What a model shows to readers: `status`, the metrics and the status page."""

from typing import NamedTuple

import numpy as np

from thompson_agent.bandit.contextual.features import Codes
from thompson_agent.bandit.contextual.weights import Weights
from thompson_agent.core.arrays import Floats, Indices, Times

CAPS = 4.0 ** np.arange(8)
"""The largest importance weight of each class. A weight beyond the last counts as the last."""
EARNED, OWN_FORECAST, OTHER_FORECAST = range(3)
"""What is summed: the reward, the forecast of it, and the forecast for the other split's arms."""


class Bounds(NamedTuple):
    """What is possible. A posterior over amounts reaches further, and figures are held to these."""

    least: float = 0.0
    """The lowest that an arm's mean reward can be."""
    most: float = 1.0
    gap: float = 1.0
    """The most regret that one pull is charged. It is 0 until an amount has shown the scale."""


class ComparisonView(NamedTuple):
    """The sums that compare the policy with an even split, or with the `baseline`."""

    sums: Floats
    """[bucket, amount, power, class]: each amount times the weight to the power 0, 1 and 2."""
    last: Times
    """The time of each bucket's latest decision."""
    pulls: Floats
    """The most pulls that have been compared up to the end of each bucket."""
    share: float
    """The share of all pulls that are compared."""

    def first(self, buckets: int) -> "ComparisonView":
        return ComparisonView(
            self.sums[:buckets], self.last[:buckets], self.pulls[:buckets], self.share
        )


class ContextView(NamedTuple):
    """The model as it was last fitted."""

    weights: Weights
    visitors: Codes
    """The contexts of some recent decisions."""
    slots: Indices
    """The place of each of the experiment's arms in the weights."""
    comparison: ComparisonView
    fits_record: bool
    """Only a model that was stored before its size was limited can be too large to publish."""
