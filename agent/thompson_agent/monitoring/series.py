"""One experiment's samples, with its arms and segments capped.

The arms with a pull counter of their own are simply the most pulled. That choice needs no memory,
so every agent makes the same one, and the counter of the rest never falls: an arm leaves the rest
only by overtaking one that takes its place there.
"""

from math import isnan

import numpy as np

from thompson_agent.analysis.checks import CHECKS, FALLBACKS
from thompson_agent.analysis.summary import Summary
from thompson_agent.analysis.symptoms import window_cut_off, window_is_short
from thompson_agent.analysis.verdict import Verdict
from thompson_agent.config.http import HttpSettings
from thompson_agent.config.values import SECOND
from thompson_agent.core.arrays import Floats, Indices
from thompson_agent.core.grouping import sums_by
from thompson_agent.engine.view import ExperimentView
from thompson_agent.monitoring.metrics import OTHER, Lines, Metric, label

_PROMINENT = 0.1
"""An arm with this share of the traffic gets gauges, however few pulls it has had so far."""


class _Capped:
    """Gives the top `cap` names a series each, and the rest one. The last key ranks them first."""

    def __init__(
        self, start: str, kind: str, names: tuple[str, ...], cap: int, *keys: np.ndarray
    ) -> None:
        self.own: Indices = np.arange(len(names))
        self.rest: Indices = self.own[:0]
        if len(names) > cap or OTHER in names:
            order = np.lexsort([-np.asarray(key, np.float64) for key in keys])
            if OTHER in names:
                order = order[order != names.index(OTHER)]
            self.own, self.rest = order[:cap], np.setdiff1d(self.own, order[:cap])
        self._labels = [f"{start},{label(kind, names[index])}" for index in self.own.tolist()]
        self._other = f"{start},{label(kind, OTHER)}"

    def each(self, metric: Metric, own: np.ndarray) -> Lines:
        return {metric: metric.lines(own.tolist(), self._labels)}

    def known(self, metric: Metric, values: Floats) -> Lines:
        """A name whose value is NaN gets no sample."""
        samples = zip(values[self.own].tolist(), self._labels, strict=True)
        return {metric: "".join(metric.line(*each) for each in samples if not isnan(each[0]))}

    def summed(self, metric: Metric, values: np.ndarray, more: int = 0) -> Lines:
        lines = self.each(metric, values[self.own])
        if len(self.rest) or more:
            total = values[self.rest].sum(dtype=np.float64) + more
            lines[metric] += metric.line(total, self._other)
        return lines

    def ratio(self, metric: Metric, parts: Floats, wholes: Floats) -> Lines:
        """A name whose denominator is still 0 gets no sample."""
        own = parts[self.own].tolist(), wholes[self.own].tolist()
        samples = [*zip(*own, self._labels, strict=True)]
        if len(self.rest):
            samples.append((parts[self.rest].sum(), wholes[self.rest].sum(), self._other))
        lines = (metric.line(part / whole, at) for part, whole, at in samples if whole)
        return {metric: "".join(lines)}


def _gauged(view: ExperimentView, experiment: str, cap: int) -> _Capped:
    """A gauge may fall, unlike a counter, so gauges can go to whichever arms matter now."""
    keys = view.segments[0].pulls, view.active, view.allocation >= _PROMINENT
    return _Capped(experiment, "arm", view.arms, cap, *keys)


def counts(summary: Summary, settings: HttpSettings) -> Lines:
    """The samples that can be read off the view."""
    view, whole, cap = summary.view, summary.counts, settings.max_arm_series
    experiment = label("experiment", view.name)
    plain = {
        Metric.EXPERIMENT_PULLS_TOTAL: summary.pulls,
        Metric.REWARDS_TOTAL: view.rewards,
        Metric.EXPECTED_REGRET_TOTAL: view.expected_regret,
        Metric.TRUE_REGRET_TOTAL: view.true_regret,
        Metric.ACTIVE_ARMS: int(np.count_nonzero(view.active)),
        Metric.ARMS_WITHOUT_FEEDBACK: len(summary.silent),
        Metric.PENDING_DECISIONS: whole.pending,
        Metric.HELD_REWARDS: view.held,
        Metric.UNMATCHED_REWARDS_TOTAL: view.unmatched_rewards,
        Metric.UNATTRIBUTED_REWARDS: view.unattributed_rewards,
        Metric.FALLBACKS_TOTAL: view.fallbacks,
        Metric.IGNORED_NAMES_TOTAL: view.ignored_names,
        Metric.FORGOTTEN_EARLY_TOTAL: view.forgotten_early,
        Metric.DESIGN_EFFECT: view.design_effect,
        Metric.WINDOW_SECONDS: view.settings.window / SECOND,
        Metric.WINDOW_CUT_OFF: bool(window_cut_off(summary) or window_is_short(summary)),
        Metric.FEEDBACK_STOPPED: view.feedback_stopped is not None,
        Metric.PAUSED: view.paused_on is not None,
        Metric.DORMANT: view.dormant,
        Metric.SEGMENTS: len(view.segments) - 1,
    }
    lines = _of_experiment(plain, experiment)

    pulled = _Capped(experiment, "arm", view.arms, cap, whole.pulls)
    lines |= pulled.summed(Metric.PULLS_TOTAL, whole.pulls, view.forgotten_pulls)
    arms = _gauged(view, experiment, cap) if len(pulled.rest) else pulled
    lines |= arms.summed(Metric.POSTERIOR_SUCCESSES, whole.successes)
    lines |= arms.summed(Metric.POSTERIOR_FAILURES, whole.failures)
    lines |= arms.summed(Metric.ALLOCATION_RATIO, view.allocation)
    weights = whole.alpha + whole.beta
    if view.settings.traits.learns_amounts:  # There, the Betas' counts are no numbers of trials.
        weights = summary.trials + 1
    lines |= arms.ratio(Metric.POSTERIOR_MEAN, summary.mean * weights, weights)
    lines[Metric.WARNING] = "".join(
        Metric.WARNING.line(bool(row.test(summary)), f"{experiment},{label('kind', row.kind)}")
        for row in (*CHECKS, FALLBACKS)
    )
    return lines | _delay(view, experiment) | _segments(view, experiment, settings)


def estimates(summary: Summary, settings: HttpSettings, mismatch: float) -> Lines:
    """The samples that take computing."""
    view, verdict = summary.view, Verdict(summary)
    experiment = label("experiment", view.name)
    gain, least_gain, most_gain, coverage = verdict.reported_gain
    plain = {
        Metric.ESTIMATED_REGRET: summary.estimated_regret,
        Metric.STOPPING_RISK_RATIO: summary.risk,
        Metric.IMPRESSION_MISMATCH_RATIO: mismatch,
        Metric.TREND_IGNORED: summary.ignores_trend,
        Metric.ESTIMATED_GAIN: gain,
        Metric.GAIN_LOWER: least_gain,
        Metric.GAIN_UPPER: most_gain,
        Metric.GAIN_COVERAGE_RATIO: coverage,
    }
    lines = _of_experiment(plain, experiment)

    arms = _gauged(view, experiment, settings.max_arm_series)
    lower, upper = summary.interval(arms.own)
    lines |= arms.summed(Metric.PROBABILITY_BEST, summary.probability_best)
    lines |= arms.each(Metric.POSTERIOR_LOWER, lower) | arms.each(Metric.POSTERIOR_UPPER, upper)
    if view.settings.baseline is not None:
        metrics = Metric.LIFT_RATIO, Metric.LIFT_LOWER_RATIO, Metric.LIFT_UPPER_RATIO
        for metric, values in zip(metrics, verdict.lifts, strict=True):
            lines |= arms.known(metric, values)
    if verdict.winner is not None:
        arm = label("arm", view.arms[verdict.winner])
        lines[Metric.WINNER] = Metric.WINNER.line(1, f"{experiment},{arm}")
    return lines


def _of_experiment(values: dict[Metric, float | None], experiment: str) -> Lines:
    """A value of None gets no sample."""
    return {metric: metric.line(at, experiment) for metric, at in values.items() if at is not None}


def _delay(view: ExperimentView, experiment: str) -> Lines:
    if (delay := view.delay) is None:
        return {}
    metric = Metric.REWARD_DELAY_SECONDS
    quantiles = {0.5: delay.median, 0.9: delay.p90, 0.99: delay.p99}
    lines = [metric.line(at, f"{experiment},{label('quantile', q)}") for q, at in quantiles.items()]
    lines.append(metric.line(delay.total, experiment, "_sum"))
    lines.append(metric.line(delay.samples, experiment, "_count"))
    return {metric: "".join(lines)}


def _segments(view: ExperimentView, experiment: str, settings: HttpSettings) -> Lines:
    if len(view.segments) == 1 or not settings.max_segment_series:
        return {}
    parts = [Summary(view, segment) for segment in view.segments[1:]]
    pulls, successes, trials = np.array(
        [(part.pulls, part.counts.successes.sum(), part.trials.sum()) for part in parts], np.float64
    ).T
    if view.settings.traits.learns_amounts and view.periods:
        successes = sums_by(view.periods.segment, view.periods.earned, len(view.segments))[1:]
    names = tuple(str(part.counts.segment) for part in parts)
    segments = _Capped(experiment, "segment", names, settings.max_segment_series, trials, pulls)
    lines = segments.summed(Metric.SEGMENT_PULLS, pulls)
    return lines | segments.ratio(Metric.SEGMENT_MEAN_REWARD, successes, trials)
