"""How much each pull counts now: its period × its position × how far its feedback has come in.

All three are read off the table of periods, one cell at a time, and summed into an `Exposure`.
"""

from typing import NamedTuple

import numpy as np

from thompson_agent.bandit.arrays import Floats, Indices
from thompson_agent.bandit.sizes import POWERS
from thompson_agent.bandit.timeline import cut_periods
from thompson_agent.bandit.trend import PeriodCounts, compared_share, fit_factors
from thompson_agent.core.grouping import sums_by
from thompson_agent.engine.join.chunks import CHUNKS_PER_WINDOW
from thompson_agent.engine.join.maturity import Maturity, arrived_shares, learns_by_age, mature
from thompson_agent.engine.join.parts import Parts
from thompson_agent.engine.join.period_table import ROOTS, SILENT, SUCCESSES, TRIALS, PeriodTable
from thompson_agent.engine.join.store import DecisionStore
from thompson_agent.models.protocol import Exposure

_LEAST_STEP, _STEP_SHARE = 1000, 0.2
"""Young decisions age visibly in a second plus this share of their age."""
_WINDOWS = 8
"""In a period of this many windows, few clicks belong to the period before."""


class CurrentWeights(NamedTuple):
    exposure: Exposure
    maturity: Maturity
    positions: Floats
    """The weight of each position, from the first to the last that has been seen."""


class PullWeights:
    def __init__(self) -> None:
        self._watermark = 0
        self._aged_at = 0
        self._cached: tuple[object, CurrentWeights] | None = None

    def advance(self, parts: Parts, watermark: int) -> bool:
        """Returns whether open decisions have aged enough to move the posteriors."""
        self._watermark = watermark
        if not learns_by_age(parts):
            return False
        newest = max(store.chunks[-1].last_arrival for store in parts.stores if store.chunks)
        step = _LEAST_STEP + _STEP_SHARE * max(watermark - newest, 0)
        if watermark - self._aged_at <= min(parts.settings.window / CHUNKS_PER_WINDOW / 4, step):
            return False
        self._aged_at = watermark
        parts.outcomes.touch()
        return True

    def exposure(self, parts: Parts) -> Exposure:
        if not _weighs_pulls(parts):
            return Exposure(parts.outcomes.decay.scale)
        return self.weights(parts).exposure

    def effort(self, parts: Parts) -> int:
        """About the microseconds that an exposure takes to compute."""
        return 500 + parts.outcomes.periods.size // 2 if _weighs_pulls(parts) else 0

    def arrived(self, parts: Parts, store: DecisionStore, rows: Indices) -> Floats:
        """How far the feedback on each of these open rows has come in, from 0 to 1."""
        arms, reach = store.get("arm", rows).astype(np.intp), self.weights(parts).maturity.reach
        return arrived_shares(parts, store.times(rows), arms, reach, self._watermark)

    def maturity(self, parts: Parts) -> Maturity:
        """Of the table as it is now. Pulls alone may have changed it, and left the weights."""
        cached = self.weights(parts).maturity
        is_current = cached.table is parts.outcomes.periods.read()
        return cached if is_current else mature(parts, self._watermark)

    def weights(self, parts: Parts) -> CurrentWeights:
        outcomes = parts.outcomes
        key = outcomes.version, outcomes.counts.shape, outcomes.decay.scale
        if self._cached is None or self._cached[0] != key:
            self._cached = key, _weigh(parts, self._watermark)
        return self._cached[1]


def _weighs_pulls(parts: Parts) -> bool:
    settings = parts.settings
    return settings.compares_in_periods or bool(settings.position_weights) or learns_by_age(parts)


def _weigh(parts: Parts, watermark: int) -> CurrentWeights:
    settings, decay, shape = parts.settings, parts.outcomes.decay, parts.outcomes.counts.shape
    maturity = mature(parts, watermark)
    table, trials, successes, silent, _ = maturity
    if settings.half_life:
        fading = (decay.weights(table.middle) * decay.scale)[table.bucket]
        trials, successes, silent = trials * fading, successes * fading, silent * fading
    exposure = Exposure(decay.scale, _by_arm(table, silent, shape) if silent.any() else None)

    position = np.maximum(table.position - 1, 0)
    positions = np.ones(position.max(initial=0) + 1)
    if given := settings.position_weights:
        positions = np.array(given).take(np.arange(len(positions)), mode="clip")
    weights = positions[position]
    if settings.compares_in_periods and successes.sum() > 0:
        columns = table.first, table.bucket, table.arm, maturity.trials
        period = cut_periods(*columns, shortest=_shortest_period(parts, table))
        period, learned = period[table.bucket], position * (not given)
        if period[-1] or learned.any():
            cells = _cells(table, period, learned, trials * weights, successes)
            factors = fit_factors(cells)
            weights *= factors.periods[period] * factors.positions[learned]
            positions = positions if given else factors.positions
            share = compared_share(cells, factors, shape[1])
            exposure = exposure._replace(share=np.broadcast_to(share, shape))
        if period[-1] and settings.traits.learns_amounts:
            exposure = exposure._replace(size=_sizes(table, period, successes, shape))
    if (weights != 1).any():
        plain, weighted = _by_arm(table, trials, shape), _by_arm(table, trials * weights, shape)
        mean = np.divide(weighted, plain, out=np.ones(shape), where=plain > 0)
        exposure = exposure._replace(weight=mean)
    return CurrentWeights(exposure, maturity, positions)


def _shortest_period(parts: Parts, table: PeriodTable) -> int:
    """A click that names only its arm may belong to a pull up to a window earlier."""
    if not parts.implicit or parts.delays.known:
        return 0
    trials, silent, successes = table.counts[[TRIALS, SILENT, SUCCESSES]].sum(axis=1)
    # Totals bring their own failures, and so their own time.
    return 0 if trials > silent + successes else _WINDOWS * parts.settings.window


def _sizes(table: PeriodTable, period: Indices, orders: Floats, shape: tuple[int, int]) -> Floats:
    """Fits a factor on each period's orders, by their cube roots, and averages it for each arm."""
    roots = np.maximum(table.counts[ROOTS], 0) * orders / np.maximum(table.counts[SUCCESSES], 1)
    roots *= orders.sum() / (roots.sum() + 1e-300)
    factors = fit_factors(_cells(table, period, 0 * period, orders, roots)).periods[period]
    sums = np.array([_by_arm(table, orders * each, shape) for each in factors**POWERS]) + 1e-9
    means: Floats = sums / sums[0]
    return means


def _cells(
    table: PeriodTable, period: Indices, position: Indices, trials: Floats, successes: Floats
) -> PeriodCounts:
    return PeriodCounts(period, position, table.arm, table.key >> 8, trials, successes).summed()


def _by_arm(table: PeriodTable, amounts: Floats, shape: tuple[int, int]) -> Floats:
    """Sums by [segment, arm]. Row 0 is the whole experiment."""
    places = table.segment * shape[1] + table.arm
    sums = sums_by(places, amounts, shape[0] * shape[1]).reshape(shape)
    sums[0] = sums.sum(axis=0)
    return sums
