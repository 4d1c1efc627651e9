"""Copying an experiment into a view."""

import numpy as np

from thompson_agent.engine.counts import CLAIMED, FAILURES, PULLS, WAITING
from thompson_agent.engine.experiment import Experiment
from thompson_agent.engine.view import ExperimentView, SegmentView


def view_of(experiment: Experiment, read: int) -> ExperimentView:
    catalogue, evidence, score = experiment.catalogue, experiment.evidence, experiment.score
    settings, known = experiment.settings, catalogue.known
    segments = []
    for number, table in enumerate(evidence.counts.segments):
        pulls, successes, failures = table.values[PULLS : FAILURES + 1, known].astype(np.int64)
        alpha, beta = experiment.posteriors.of(number)
        pending = int((table.values[WAITING] - table.values[CLAIMED]).sum())
        segments.append(
            SegmentView(table.name, pending, pulls, successes, failures, alpha[known], beta[known])
        )
    odds = experiment.policies.last(0, read).everyone
    allocation = np.zeros(len(catalogue))
    allocation[odds.arms] = odds.probabilities
    impressions, expected = experiment.allocations.audit()
    return ExperimentView(
        name=experiment.name,
        settings=settings,
        arms=tuple(catalogue.slots),
        active=catalogue.is_active[known],
        segments=tuple(segments),
        paused_on=experiment.policies.paused_on,
        dormant=experiment.origin == "dormant",
        held=len(experiment.joiner.held),
        rewards=score.rewards,
        unmatched_rewards=score.unmatched_rewards,
        ignored_names=score.ignored_names,
        forgotten_early=experiment.seen.pushed_out + evidence.pushed_out,
        forgotten_pulls=score.forgotten_pulls,
        expected_regret=score.expected_regret,
        true_regret=None if settings.true_means is None else score.true_regret,
        allocation=allocation[known],
        impressions=impressions[known].astype(np.int64),
        expected_impressions=expected[known],
        delay=evidence.delays.view(read, settings.window, evidence.implicit),
    )
