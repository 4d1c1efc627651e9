"""How much each pull counts now: its period × its position × how far its feedback has come in.

All three are read off the table of periods, one entry at a time, and summed into an `Exposure`.
"""

from typing import NamedTuple

import numpy as np

from thompson_agent.bandit.arm_delays import sure_share
from thompson_agent.bandit.design_effect import mean_effect
from thompson_agent.bandit.sizes import POWERS
from thompson_agent.bandit.staleness import current_share, spans_of
from thompson_agent.bandit.timeline import cut_periods
from thompson_agent.bandit.trend import PeriodCounts, compared_share, fit_factors
from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.core.arrays import Floats, Indices
from thompson_agent.core.grouping import sums_by
from thompson_agent.engine.statistics.counts import Counts
from thompson_agent.engine.statistics.decay import Decay
from thompson_agent.engine.statistics.maturity import Ageing, Maturity
from thompson_agent.engine.statistics.period_table import Count, PeriodTable
from thompson_agent.models.protocol import Exposure


class CurrentWeights(NamedTuple):
    exposure: Exposure
    maturity: Maturity
    positions: Floats
    """The weight of each position, from the first to the last that has been seen."""


class PullWeights:
    def __init__(self, counts: Counts, ageing: Ageing) -> None:
        self._counts, self._ageing = counts, ageing
        self._cached: tuple[object, CurrentWeights] | None = None
        self._effects: tuple[int, Floats | None] = -1, None

    @property
    def effort(self) -> int:
        """About the microseconds that an exposure takes to compute."""
        periods = 500 + self._counts.periods.size // 2 if self._is_needed else 0
        return periods + self._counts.groups.effort

    @property
    def _is_needed(self) -> bool:
        return self._always_weighs or self._ageing.is_needed

    def configure(self, settings: ExperimentSettings) -> None:
        self._settings = settings
        self._always_weighs = settings.compares_in_periods or bool(settings.position_weights)

    def exposure(self) -> Exposure:
        plain = self.current().exposure if self._is_needed else Exposure(self._counts.decay.scale)
        if (effects := self._design_effects()) is None:
            return plain
        share = (1.0 if plain.share is None else plain.share) / effects
        return plain._replace(share=np.broadcast_to(share, self._counts.observed.shape))

    def design_effect(self) -> float:
        effects = self._design_effects()
        return 1.0 if effects is None else mean_effect(effects, self._counts.all_trials())

    def _design_effects(self) -> Floats | None:
        """[arm]: how many trials are worth one independent trial. None if each is independent."""
        counts = self._counts
        if counts.groups.is_used and self._effects[0] != counts.version:
            scale = counts.decay.scale if counts.decay.half_life else None
            self._effects = counts.version, counts.groups.design_effects(counts.all_trials(), scale)
        return self._effects[1]

    def maturity(self) -> Maturity:
        """Of the table as it is now. Pulls alone may have changed it, and left the weights."""
        cached = self.current().maturity
        return cached if cached.table is self._counts.periods.read() else self._ageing.maturity()

    def current(self) -> CurrentWeights:
        counts, shape = self._counts, self._counts.observed.shape
        key = counts.version, shape, counts.decay.scale
        if self._cached is None or self._cached[0] != key:
            self._cached = key, _weigh(self._settings, self._ageing, counts.decay, shape)
        return self._cached[1]


def _weigh(
    settings: ExperimentSettings, ageing: Ageing, decay: Decay, shape: tuple[int, int]
) -> CurrentWeights:
    maturity = ageing.maturity()
    table, trials, successes, silent, doubt, _ = maturity
    if settings.half_life:
        fading = (decay.weights(table.middle) * decay.scale)[table.bucket]
        trials, successes, silent = trials * fading, successes * fading, silent * fading
        doubt = doubt * fading
    exposure = Exposure(decay.scale, _by_arm(table, silent, shape) if silent.any() else None)

    position = np.maximum(table.position - 1, 0)
    positions = np.ones(position.max(initial=0) + 1)
    if given := settings.position_weights:
        positions = np.array(given).take(np.arange(len(positions)), mode="clip")
    weights = positions[position]
    if settings.compares_in_periods and successes.sum() > 0:
        columns = table.first, table.bucket, table.arm, maturity.trials
        period = cut_periods(*columns, shortest=ageing.shortest_period(table))
        period, learned = period[table.bucket], position * (not given)
        if period[-1] or learned.any():
            sums = _summed(table, period, learned, trials * weights, successes)
            factors = fit_factors(sums)
            trend, worth = factors.periods[period], successes
            placed = weights * factors.positions[learned]
            weights = placed * trend
            positions = positions if given else factors.positions
            share = compared_share(sums, factors, shape[1])
            if period[-1] and settings.traits.learns_amounts:
                roots = _roots(table, successes)
                sizes = fit_factors(_summed(table, period, 0 * period, successes, roots)).periods
                exposure = exposure._replace(size=_sizes(table, sizes[period], successes, shape))
                # An order is worth the cube of its root. The tangent to that curve is used here,
                # so that one freak order does not look like a change of the level.
                trend, worth = trend * sizes[period] ** 3, 3 * roots - 2 * successes
            if period[-1]:
                share *= _current_share(table, trials * placed, trend, worth, shape[1])
            exposure = exposure._replace(share=np.broadcast_to(share, shape))
    if (weights != 1).any():
        plain, weighted = _by_arm(table, trials, shape), _by_arm(table, trials * weights, shape)
        mean = np.divide(weighted, plain, out=np.ones(shape), where=plain > 0)
        exposure = exposure._replace(weight=mean)
    if doubt.any():
        sure = sure_share(*(_by_arm(table, each, shape) for each in (successes, trials, doubt)))
        exposure = exposure._replace(share=sure * (1 if exposure.share is None else exposure.share))
    return CurrentWeights(exposure, maturity, positions)


def _current_share(
    table: PeriodTable, trials: Floats, trend: Floats, worth: Floats, arms: int
) -> Floats:
    """[arm]. `worth` is what each entry earned, in successes, and `trend` its period's factor."""
    arm = table.arm
    pair = table.segment * arms + arm
    rates = np.maximum(sums_by(pair, worth), 0) / (sums_by(pair, trials * trend) + 1e-9)
    span = spans_of(sums_by(table.bucket, trials))[table.bucket]
    return current_share(span, arm, trials * rates[pair], worth, arms)


def _roots(table: PeriodTable, orders: Floats) -> Floats:
    """Each entry's sum of the cube roots of its orders, where the mean root is 1."""
    roots, successes = table.counts[Count.ROOTS], table.counts[Count.SUCCESSES]
    roots = np.maximum(roots, 0) * orders / np.maximum(successes, 1)
    scaled: Floats = roots * (orders.sum() / (roots.sum() + 1e-300))
    return scaled


def _sizes(table: PeriodTable, factors: Floats, orders: Floats, shape: tuple[int, int]) -> Floats:
    """Averages the factor on each entry's cube roots, and its powers, over each arm's orders."""
    sums = np.array([_by_arm(table, orders * each, shape) for each in factors**POWERS]) + 1e-9
    means: Floats = sums / sums[0]
    return means


def _summed(
    table: PeriodTable, period: Indices, position: Indices, trials: Floats, successes: Floats
) -> PeriodCounts:
    return PeriodCounts(period, position, table.arm, table.key >> 8, trials, successes).summed()


def _by_arm(table: PeriodTable, amounts: Floats, shape: tuple[int, int]) -> Floats:
    """Sums by [segment, arm]. Row 0 is the whole experiment."""
    places = table.segment * shape[1] + table.arm
    sums = sums_by(places, amounts, shape[0] * shape[1]).reshape(shape)
    sums[0] = sums.sum(axis=0)
    return sums
