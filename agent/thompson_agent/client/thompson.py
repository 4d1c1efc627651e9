"""Thompson Sampling among any subset of the arms, from the posteriors in an allocation record."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from thompson_agent.bandit.arrays import Flags, Floats
from thompson_agent.bandit.posteriors import BetaPosteriors
from thompson_agent.bandit.subsets import CdfTable, uniform_share, with_floor

_WIDEST_RATIO = 1e8
"""In a slate without posteriors, no arm is taken to be more than this much rarer than another."""


def rules_of(record: Mapping[str, Any]) -> tuple[list[str], float, int | None]:
    """The arms of a record's posteriors, its floor, and its paused arm. Raises if malformed."""
    arms, floor = record["posteriors"]["arms"], record.get("min_probability") or 0
    if len({arm for arm in arms if type(arm) is str}) < len(arms):
        raise ValueError("each arm must be named once, in text")
    if not record["probabilities"].keys() <= set(arms):
        raise ValueError("an arm has a probability but no posterior")
    if not 0 <= floor <= 1:
        raise ValueError("min_probability must be from 0 to 1")
    return arms, floor, None if record.get("paused_on") is None else arms.index(record["paused_on"])


class LocalPolicy:
    """Draws as the agent would for a request: by the posteriors, the floor and the pause."""

    def __init__(
        self, alpha: Floats, beta: Floats, floor: float = 0, paused_on: int | None = None
    ) -> None:
        self._posteriors = BetaPosteriors(alpha, beta)
        self._table = CdfTable(self._posteriors)
        self._floor = floor
        self.paused_on = paused_on

    @classmethod
    def of_record(cls, record: Mapping[str, Any]) -> Self | None:
        """Returns None without posteriors of a known family. Raises if they are malformed."""
        posteriors = record.get("posteriors")
        if not posteriors or posteriors["family"] != "beta":
            return None
        arms, floor, paused_on = rules_of(record)
        parameters = np.array([posteriors["alpha"], posteriors["beta"]], np.float64)
        if parameters.shape != (2, len(arms)):
            raise ValueError("each arm must have one alpha and one beta")
        if not (np.isfinite(parameters).all() and (parameters > 0).all()):
            raise ValueError("alpha and beta must be above 0")
        return cls(parameters[0], parameters[1], floor, paused_on)

    @classmethod
    def of_ratios(cls, weights: Floats) -> Self:
        """Fills each position in proportion to the weights of the arms that are left.

        Of draws from Beta(w, 1), each is the largest with a probability in proportion to its w.
        """
        least = max(weights.min(), weights.max() / _WIDEST_RATIO)
        return cls(np.maximum(weights / least, 1), np.ones(len(weights)))

    def probabilities(self, allowed: Flags) -> Floats:
        """[arm]: the probability of choosing it. The arm of a pause must not be allowed."""
        best = self._table.probabilities(allowed)
        if self._floor:
            return allowed * with_floor(best, self._floor, int(np.count_nonzero(allowed)))
        return best

    def slate(
        self, k: int, allowed: Flags, rng: np.random.Generator, uniforms: Floats | None
    ) -> tuple[list[int], list[float], bool]:
        """Up to `k` arms, the probability of each at its position, and whether that is estimated.

        `uniforms` takes the place of `rng` for a sticky unit. It has a number for each arm, which
        is the quantile of its θ, and a last one that decides whether the floor applies.
        """
        if self.paused_on is not None and allowed[self.paused_on]:
            others = allowed.copy()
            others[self.paused_on] = False
            rest, probabilities, estimated = self.slate(k - 1, others, rng, uniforms)
            return [self.paused_on, *rest], [1.0, *probabilities], estimated
        arms = allowed.nonzero()[0]
        if not (k := min(k, len(arms))):
            return [], [], False

        share = uniform_share(self._floor, len(arms))
        is_uniform = (rng.random() if uniforms is None else uniforms[-1]) < share
        if uniforms is None:
            scores = rng.random(len(arms)) if is_uniform else self._posteriors.draw(arms, rng)
        elif is_uniform:
            scores = uniforms[arms]
        else:
            scores = self._posteriors.quantiles(arms, uniforms[arms])
        slate = arms[scores.argsort()[: -k - 1 : -1]]
        if share == 1:
            return slate.tolist(), [1 / len(arms)] * k, False
        found, estimated = self._table.positions(allowed, slate)
        return slate.tolist(), with_floor(found, self._floor, len(arms)).tolist(), estimated
