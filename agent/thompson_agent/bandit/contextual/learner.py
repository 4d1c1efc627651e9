"""A logistic regression for every arm, learned from a stream at a bounded cost.

The latest rows are kept as they came, and each fit expands their likelihood again around the
latest weights. Older rows are frozen into `Sums`. So a fit costs the same however many there were.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import msgspec
import numpy as np
from scipy.special import expit

from thompson_agent.bandit.contextual.features import Codes, FeatureMap
from thompson_agent.bandit.contextual.levels import LEVELS, LevelShifts
from thompson_agent.bandit.contextual.priors import Priors
from thompson_agent.bandit.contextual.regression import Solution, solve
from thompson_agent.bandit.contextual.rows import TrainingRows
from thompson_agent.bandit.contextual.sums import FEW, Sums
from thompson_agent.bandit.contextual.vocabulary import Vocabulary, spare_columns
from thompson_agent.bandit.contextual.weights import Weights
from thompson_agent.core.arrays import Floats
from thompson_agent.core.contexts import Context

_WINDOW = 2048
"""The rows that are kept. Once there are twice as many, the older ones are frozen."""
_MOST_AT_ONCE, _MOST_WAITING = 16_384, 262_144
_PASSES, _SETTLED = 16, 0.3
"""A fit is repeated until it moves the rows' log odds by less than this."""
_LONGEST_FIT = 5_000_000
"""In microseconds of `effort`. A large model makes fewer passes, and settles over several fits."""
_LONGEST_STEP = 1.0
"""From log odds that are far too low, Newton's step is far too long."""
_EXPLORATION = 0.5
"""Scales the posterior's spread. A sum of many weights' doubts overstates what is worth trying."""
_RAREST, _RAREST_AT_FIRST = 14.0, 6.9
"""Bounds on the log odds at which rows are expanded. The second holds until some succeed."""
_ARM_COLUMNS = 64
_POSITIONS = (2, 3, 4, 5, 6, 8, 11, 21)
"""The first position of each run of positions that share an effect."""


class Learner:
    """Arms are numbers from 0. Weights of rows are relative: the largest so far counts as 1."""

    def __init__(self, vocabulary: Vocabulary, state: Mapping[str, Any] | None = None) -> None:
        """`state` is from `Learner.state`, whose rows the caller adds again."""
        state = state or {}
        self.vocabulary = vocabulary
        self._follows_trend = False
        self._frozen = Sums(state["gram"], state["parts"]) if state else Sums.zeros(0, 1)
        self._weights: Floats = state.get("weights", np.zeros((0, 1)))
        self._priors = Priors(state.get("priors", ()))
        self._periods = msgspec.convert(state.get("periods", {}), LevelShifts)
        self._frozen_to: int = state.get("frozen_to", 0)
        """The latest ticket whose row has been frozen."""
        self._learned: int = state.get("learned", 0)
        self._unit: float = state.get("unit", 0.0)
        """The weight that counts as 1."""
        self._window, self._log_odds = TrainingRows.empty(), np.zeros(0)
        self._waiting: list[TrainingRows] = []
        self._waiting_size = 0
        self._shared: Floats | None = None
        self._fitted: Weights | None = None
        self.describe_arms([])

    @property
    def state(self) -> dict[str, Any]:
        """Plain data that, with `unfrozen` and the vocabulary, restores the learner."""
        return {
            "gram": self._frozen.gram,
            "parts": self._frozen.parts,
            "weights": self._weights,
            "priors": self._priors.learned,
            "periods": msgspec.to_builtins(self._periods),
            "frozen_to": self._frozen_to,
            "learned": self._learned - self._window.size,
            "unit": self._unit,
        }

    @property
    def unfrozen(self) -> TrainingRows:
        return TrainingRows.concatenate([self._window, *self._waiting])

    @property
    def is_behind(self) -> bool:
        """So many rows wait for a fit that it should not be put off."""
        return self._waiting_size > _MOST_WAITING

    @property
    def effort(self) -> int:
        """About the microseconds that a fit takes."""
        width, solved = self.vocabulary.map.width, sum(self._arms.shape)
        return 3000 + solved * 30 + (3 * _WINDOW + 4 * solved * width) * width**2 // 5000

    def follow_trend(self, follows: bool) -> None:
        """Whether to look for shifts in the rate that all arms share, from now on."""
        self._follows_trend = follows

    def encode(self, contexts: Sequence[Context]) -> Codes:
        """Encodes contexts that the vocabulary has admitted. Call it once for each decision."""
        return self.vocabulary.observe(contexts, spare_columns(len(self._arms)))

    def rates(self, codes: Codes) -> Floats:
        """[context, arm]: the forecasts of the latest fit, without the shifts that arms share."""
        self._widen_weights()
        log_odds = self.vocabulary.map.design(codes) @ self._weights.T
        rates: Floats = expit(log_odds.clip(-_RAREST, _RAREST))
        return rates

    def recent(self, count: int) -> Codes:
        """Up to this many contexts, spread over the latest rows. With no rows, an empty one."""
        codes = self._window.codes[:: -(-self._window.size // count) or 1]
        return codes if len(codes) else np.zeros((1, 0), np.float32)

    def describe_arms(self, features: Sequence[Context]) -> None:
        """There are now these arms, in order, with these features."""
        vocabulary = Vocabulary(sightings=2)
        vocabulary.admit(features, arms=1)
        codes = vocabulary.observe(features, _ARM_COLUMNS)
        self._arm_map: FeatureMap = vocabulary.map
        self._arms, self._fitted = vocabulary.map.design(codes), None

    def add(self, rows: TrainingRows) -> None:
        """Rows with one ticket add up, so an outcome is retracted by adding it negated."""
        if rows.size:
            self._unit = max(self._unit, float(np.abs(rows.trials).max()))
            self._waiting.append(rows)
            self._waiting_size += rows.size

    def rescale(self, factor: float) -> None:
        """Multiplies the weight of every row so far."""
        rows = self.unfrozen
        self._restart(rows._replace(trials=rows.trials * factor, successes=rows.successes * factor))
        self._frozen = Sums(self._frozen.gram * factor, self._frozen.parts * factor)
        self._unit *= factor

    def clear_arms(self, arms: list[int]) -> None:
        rows = self.unfrozen
        self._restart(rows.take(~np.isin(rows.arms, arms)))
        self._frozen.clear_arms(arms)

    def fit(self) -> Weights:
        """The posterior, given all that has been added."""
        rows = TrainingRows.concatenate([TrainingRows.empty(), *self._waiting]).netted()[0]
        self._waiting, self._waiting_size = [], 0
        self._fitted = None if rows.size else self._fitted
        while rows.size or self._fitted is None:
            # Rows are frozen only after a fit that they could not move far.
            count = min(max(self._learned // 4, _WINDOW), _MOST_AT_ONCE)
            self._fitted = self._learn(rows.take(slice(count)))
            rows = rows.take(slice(count, None))
        return self._fitted

    @property
    def _scale(self) -> float:
        return 1 / self._unit if self._unit > 1e-100 else 1.0

    def _restart(self, rows: TrainingRows) -> None:
        """Makes these the rows that are not frozen."""
        self._learned -= self._window.size
        self._window, self._log_odds, self._fitted = TrainingRows.empty(), np.zeros(0), None
        self._waiting, self._waiting_size = [rows], rows.size

    def _learn(self, new: TrainingRows) -> Weights:
        self._learned += new.size
        if self._follows_trend and new.size:
            self._watch_trend(new)
        known = self._window.size
        self._window, firsts = TrainingRows.concatenate([self._window, new]).netted()
        design = self._design(self._window)
        log_odds, kept = self._forecast(self._window, design), firsts < known
        log_odds[kept] += 0.5 * (self._log_odds[firsts[kept]] - log_odds[kept])
        self._log_odds = log_odds
        # A reward for a frozen row needs no expansion, and may show that the row's was wrong.
        is_late = (self._window.trials == 0) & (self._window.tickets <= self._frozen_to)
        if is_late.any():
            design = self._freeze(is_late, design)
        weights = self._iterate(design)
        if self._window.size > 2 * _WINDOW:
            self._freeze(np.arange(self._window.size) < self._window.size - _WINDOW, design)
        return weights

    def _iterate(self, design: Floats) -> Weights:
        """Newton's method, damped by half."""
        rows, features, scale = self._window, self.vocabulary.map, self._scale
        rows = rows._replace(trials=rows.trials * scale, successes=rows.successes * scale)
        common = list(self.vocabulary.reserved.values())
        has_rate = self._frozen.successes * scale + rows.successes.sum() >= FEW
        least = -_RAREST if has_rate else -_RAREST_AT_FIRST
        for _ in range(min(max(_LONGEST_FIT // self.effort, 3), _PASSES)):
            sums = self._frozen.resized(len(self._arms), features.width, scale)
            self._log_odds = self._log_odds.clip(least, _RAREST)
            sums.add(rows, design, self._log_odds)
            own, shared = self._priors.variances(features, self._arm_map, common)
            solution = solve(sums.gram, sums.moments, self._arms, own, shared, self._shared)
            self._weights, self._shared = solution.weights, solution.shared
            moves = self._forecast(rows, design).clip(least, _RAREST) - self._log_odds
            self._log_odds += (moves / 2).clip(-_LONGEST_STEP, _LONGEST_STEP)
            rates = expit(self._log_odds)
            curvatures = rates * (1 - rates) * np.abs(rows.trials)
            moved = np.sqrt(curvatures @ moves**2 / (curvatures.sum() + 1e-12))
            if moved < _LONGEST_STEP:
                self._priors.learn(solution, features, self._arm_map, common)
            if moved < _SETTLED:
                break
        precisions = sums.gram.diagonal(axis1=1, axis2=2).clip(0) + 1 / own
        return Weights(features, self._present_means(solution), _EXPLORATION / precisions.T**0.5)

    def _present_means(self, solution: Solution) -> Floats:
        """[column, arm], for the first position at the present level."""
        means = solution.weights.T.copy()
        if level := self._periods.levels[-1]:
            means[0] += means[self._level_column(level)]
        return means

    def _freeze(self, which: Any, design: Floats) -> Floats:
        """Returns the design of the rows that are left."""
        rows = self._window.take(which)
        self._widen_frozen()
        self._frozen.add(rows, design[which], self._log_odds[which])
        self._frozen.recentre(self._scale)
        self._frozen_to = max(self._frozen_to, int(rows.tickets[-1]))
        self._window, self._log_odds = self._window.take(~which), self._log_odds[~which]
        left: Floats = design[~which]
        return left

    def _widen_frozen(self) -> None:
        if self._frozen.gram.shape[:2] != (shape := (len(self._arms), self.vocabulary.map.width)):
            self._frozen = self._frozen.resized(*shape)

    def _design(self, rows: TrainingRows) -> Floats:
        """With the columns that all arms share: those of the positions and of the levels."""
        runs = np.searchsorted(_POSITIONS, rows.positions, "right")
        levels, reserve = self._periods.levels_of(rows.tickets), self.vocabulary.reserve
        common = [
            (reserve(f"{label} {number}"), numbers == number)
            for label, numbers in (("position", runs), ("level", levels))
            for number in np.bincount(numbers).nonzero()[0].tolist()
            if number
        ]
        design = self.vocabulary.map.design(rows.codes)
        for column, ones in common:
            design[:, column] = ones
        return design

    def _level_column(self, level: int) -> int:
        return self.vocabulary.reserve(f"level {level}")

    def _forecast(self, rows: TrainingRows, design: Floats) -> Floats:
        """Log odds by the latest weights."""
        self._widen_weights()
        log_odds: Floats = np.einsum("ij,ij->i", design, self._weights[rows.arms])
        return log_odds

    def _widen_weights(self) -> None:
        """A new arm starts as the mean of the others, and a new column at 0."""
        (arms, width), wanted = self._weights.shape, (len(self._arms), self.vocabulary.map.width)
        if (arms, width) != wanted:
            weights = np.zeros(wanted)
            weights[:, :width] = self._weights.sum(axis=0) / max(arms, 1)
            weights[:arms, :width] = self._weights
            self._weights = weights

    def _watch_trend(self, new: TrainingRows) -> None:
        if not self._weights.any():
            return
        rates = expit(self._forecast(new, self._design(new)))
        if (ticket := self._periods.find_change(new, rates, self._scale)) is None:
            return
        used = range(1, min(max(self._periods.levels) + 1, LEVELS))
        effects = np.array([0, *(self._weights[0, self._level_column(each)] for each in used)])
        present = effects[self._periods.levels[-1]]
        level, heir = self._periods.begin(max(ticket, self._frozen_to + 1), effects)
        column = self._level_column(level)
        if heir is not None:
            self._widen_frozen()
            self._frozen.merge_columns(column, self._level_column(heir) if heir else None)
        self._widen_weights()
        self._weights[:, column] = present
