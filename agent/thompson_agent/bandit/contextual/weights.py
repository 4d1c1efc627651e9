"""All that it takes to choose: the feature map, and a mean and a variance for each weight."""

from base64 import b64decode, b64encode
from collections.abc import Mapping
from typing import Any, Self

import msgspec
import numpy as np

from thompson_agent.bandit.contextual.choice import LogOdds
from thompson_agent.bandit.contextual.features import BENDS, Category, Feature, FeatureMap
from thompson_agent.core.arrays import Floats, Indices

FAMILY = "logistic"
_HALF = np.dtype("<f2")
_DEVIATIONS = 1e-4, 1e4
"""The range in which a half-precision number keeps its digits."""


class Weights:
    """The arrays are [column, arm]. It never changes, so threads may share one."""

    def __init__(self, features: FeatureMap, means: Floats, deviations: Floats) -> None:
        self.features, self.means, self.deviations = features, means, deviations
        self._variances = deviations**2

    @classmethod
    def of_record(cls, record: Mapping[str, Any]) -> Self:
        """The inverse of `record`. A malformed one raises a `ValueError`, or a `KeyError`."""
        means, deviations = (
            np.frombuffer(b64decode(record[name]), _HALF).reshape(-1, len(record["arms"]))
            for name in ("means", "deviations")
        )
        features = FeatureMap(msgspec.convert(record["features"], list[Feature]), len(means))
        if means.shape != deviations.shape or not np.isfinite([means, deviations]).all():
            raise ValueError("each weight must have a finite mean and deviation")
        if not (deviations > 0).all() or not all(
            _is_sound(f, len(means)) for f in features.features
        ):
            raise ValueError("the features do not match the weights")
        return cls(features, means.astype(np.float64), deviations.astype(np.float64))

    def record(self) -> dict[str, Any]:
        """The fields of an allocation's `posteriors`, but for `arms`."""
        features, columns = self.features.without_gaps()
        return {
            "family": FAMILY,
            "features": msgspec.to_builtins(features.features),
            "means": b64encode(self.means[columns].astype(_HALF).tobytes()).decode(),
            "deviations": b64encode(self.deviations[columns].astype(_HALF).tobytes()).decode(),
        }

    def for_choosing(self, arms: Indices, spread: float = 1.0) -> "Weights":
        """These arms' weights, rounded as a record holds them, so that all who choose agree.

        What the arms share is taken out first. It changes no choice, and would use up the digits.
        """
        means = self.means[:, arms]
        means = means - means.sum(axis=1, keepdims=True) / max(len(arms), 1)
        deviations = (self.deviations[:, arms] * spread).clip(*_DEVIATIONS)
        rounded = (each.astype(_HALF).astype(np.float64) for each in (means, deviations))
        return Weights(self.features, *rounded)

    def beliefs(self, design: Floats) -> LogOdds:
        """Each arm's log odds, for one row of a design or for several."""
        return LogOdds(design.dot(self.means), (design * design).dot(self._variances))


def _is_sound(feature: Feature, width: int) -> bool:
    if isinstance(feature, Category):
        return all(0 < column < width for column in (feature.column, *feature.values.values()))
    return bool(
        0 < feature.column < width
        and (not feature.bends or 0 < feature.bends <= width - BENDS)
        and 0 < len(feature.knots) == len(feature.ranks)
        and (np.diff(feature.knots) > 0).all()
        and all(0 <= rank < 1 for rank in feature.ranks)
    )
