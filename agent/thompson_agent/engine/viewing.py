"""Copying an experiment into a view."""

import numpy as np

from thompson_agent.core.arrays import Floats
from thompson_agent.engine.experiment import Experiment
from thompson_agent.engine.silence import SilenceRule
from thompson_agent.engine.statistics.maturity import Maturity
from thompson_agent.engine.statistics.period_table import Count
from thompson_agent.engine.view import ExperimentView, PeriodsView, SegmentView


def view_of(experiment: Experiment) -> ExperimentView:
    joiner, catalogue, settings = experiment.joiner, experiment.catalogue, experiment.settings
    store, known, watermark = experiment.store, catalogue.known, experiment.watermark
    policy = experiment.policies.last(0, watermark)
    allocation = np.zeros(len(catalogue))
    allocation[policy.active[policy.shares.arms]] = policy.shares.probabilities
    impressions, expected = experiment.allocations.audit.counts(len(catalogue))
    maturity, positions = experiment.weights.maturity(), experiment.weights.current().positions
    pause = experiment.ageing.stalled_for(maturity.table)
    return ExperimentView(
        name=experiment.name,
        settings=settings,
        arms=tuple(catalogue.slots),
        active=catalogue.is_active[known],
        segments=tuple(_segment(experiment, number) for number in range(len(experiment.segments))),
        paused_on=experiment.beliefs.paused_on,
        dormant=experiment.setup.origin == "dormant",
        held=len(store.held),
        rewards=joiner.rewards,
        unmatched_rewards=joiner.unmatched_rewards,
        ignored_names=experiment.decider.ignored_names,
        forgotten_early=experiment.seen.pushed_out + joiner.windows.pushed_out,
        forgotten_pulls=experiment.forgotten_pulls,
        expected_regret=experiment.regret.expected,
        true_regret=None if settings.true_means is None else experiment.regret.true,
        allocation=allocation[known],
        impressions=impressions[known].astype(np.int64),
        expected_impressions=expected[known],
        delay=experiment.delays.view(watermark),
        unattributed_rewards=store.unit_log.unattributed,
        fallbacks=joiner.fallbacks,
        periods=_periods(experiment, maturity, positions),
        position_weights=tuple(positions.tolist()) if np.ptp(positions) else (),
        feedback_stopped=pause / 1000 if pause else None,
        subset_pulls=joiner.subset_pulls,
        recent_refused=experiment.quality.refused,
        recent_fallbacks=experiment.quality.fallbacks,
        reward_tally=experiment.quality.rewards(),
        late_by_unit=experiment.quality.late.view(known),
        sample_ratio=experiment.quality.sample_ratio.view(known),
        watermark=watermark,
        refusals=experiment.quality.refusals,
        context=policy.context_view(),
        units=experiment.counts.groups.view(experiment.counts.all_trials(), known),
    )


def _periods(experiment: Experiment, maturity: Maturity, positions: Floats) -> PeriodsView:
    table, known = maturity.table, experiment.catalogue.known
    places = np.zeros(len(experiment.catalogue), np.intp)
    places[known] = np.arange(len(known))
    earned = squares = maturity.successes
    if experiment.settings.traits.learns_amounts:
        earned, squares = table.counts[Count.EARNED], table.counts[Count.SQUARES]
        if SilenceRule(experiment.settings).withholds_rewards:
            closed = (maturity.successes + 1e-9) / (table.counts[Count.SUCCESSES] + 1e-9)
            earned, squares = earned * closed, squares * closed
    return PeriodsView(
        first=table.first,
        last=table.last,
        bucket=table.bucket,
        segment=table.segment,
        arm=places[table.arm],
        position=table.position,
        pulls=table.counts[Count.PULLS],
        waiting=table.counts[Count.WAITING],
        trials=maturity.trials * positions.take(table.position - 1, mode="clip"),
        successes=maturity.successes,
        earned=earned,
        squares=squares,
    )


def _segment(experiment: Experiment, number: int) -> SegmentView:
    counts, known = experiment.counts, experiment.catalogue.known
    pulls, successes, failures = (
        counts.observed.of(name, number)[known].astype(np.int64)
        for name in ("pulls", "successes", "failures")
    )
    alpha, beta, _, low, high, bounds = experiment.beliefs.posterior(number)
    betas, pending = (alpha[known], beta[known]), counts.claims.pending(number)
    name = experiment.segments.names[number]
    return SegmentView(name, pending, pulls, successes, failures, *betas, (low, high), bounds)
