"""Copying an experiment into a view."""

import numpy as np

from thompson_agent.bandit.arrays import Floats
from thompson_agent.engine.experiment import Experiment
from thompson_agent.engine.join.maturity import STALLED, Maturity, overdue_rewards
from thompson_agent.engine.join.period_table import EARNED, PULLS, SQUARES, SUCCESSES, WAITING
from thompson_agent.engine.view import ExperimentView, PeriodsView, SegmentView


def view_of(experiment: Experiment) -> ExperimentView:
    joiner, catalogue, settings = experiment.joiner, experiment.catalogue, experiment.settings
    parts, known, watermark = joiner.parts, catalogue.known, experiment.watermark
    policy = experiment.policies.last(0, watermark)
    allocation = np.zeros(len(catalogue))
    allocation[policy.active[policy.shares.arms]] = policy.shares.probabilities
    impressions, expected = experiment.allocations.audit.counts(len(catalogue))
    maturity, positions = joiner.weights.maturity(parts), joiner.weights.weights(parts).positions
    pause = parts.deliveries.unusual_pause(watermark)
    if pause and overdue_rewards(parts, maturity.table, watermark) < STALLED:
        pause = None
    return ExperimentView(
        name=experiment.name,
        settings=settings,
        arms=tuple(catalogue.slots),
        active=catalogue.is_active[known],
        segments=tuple(_segment(experiment, number) for number in range(len(parts.segments))),
        paused_on=experiment.beliefs.paused_on,
        dormant=experiment.setup.origin == "dormant",
        held=len(joiner.held),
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
        delay=parts.delays.view(watermark, settings.window, parts.implicit),
        unattributed_rewards=parts.unit_log.unattributed,
        fallbacks=joiner.fallbacks,
        periods=_periods(experiment, maturity, positions),
        position_weights=tuple(positions.tolist()) if np.ptp(positions) else (),
        feedback_stopped=pause / 1000 if pause else None,
        restricted_pulls=joiner.restricted,
        recent_refused=experiment.troubles.refused,
        recent_fallbacks=experiment.troubles.fallbacks,
        refusals=experiment.troubles.refusals,
        context=policy.context_view(),
    )


def _periods(experiment: Experiment, maturity: Maturity, positions: Floats) -> PeriodsView:
    table, known = maturity.table, experiment.catalogue.known
    places = np.zeros(len(experiment.catalogue), np.intp)
    places[known] = np.arange(len(known))
    earned = squares = maturity.successes
    if experiment.settings.traits.learns_amounts:
        earned, squares = table.counts[EARNED], table.counts[SQUARES]
        if experiment.settings.wait_for_window:
            closed = (maturity.successes + 1e-9) / (table.counts[SUCCESSES] + 1e-9)
            earned, squares = earned * closed, squares * closed
    return PeriodsView(
        first=table.first,
        last=table.last,
        bucket=table.bucket,
        segment=table.segment,
        arm=places[table.arm],
        position=table.position,
        pulls=table.counts[PULLS],
        waiting=table.counts[WAITING],
        trials=maturity.trials * positions.take(table.position - 1, mode="clip"),
        successes=maturity.successes,
        earned=earned,
        squares=squares,
    )


def _segment(experiment: Experiment, number: int) -> SegmentView:
    parts, known = experiment.joiner.parts, experiment.catalogue.known
    pulls, successes, failures = (
        parts.outcomes.counts.of(name, number)[known].astype(np.int64)
        for name in ("pulls", "successes", "failures")
    )
    alpha, beta, low, high = experiment.beliefs.posterior(number).summary(known)
    pending = parts.outcomes.claims.pending(number)
    name = parts.segments.names[number]
    return SegmentView(name, pending, pulls, successes, failures, alpha, beta, (low, high))
