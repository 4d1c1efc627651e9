"""What a view means: who leads, how surely, and at what cost. Shared by every reader."""

from functools import cached_property

import numpy as np
from scipy.special import betaincinv

from thompson_agent.analysis.trend import Trend, trend_of
from thompson_agent.bandit.best import BestArm, best_arm
from thompson_agent.bandit.regret import hindsight_gaps
from thompson_agent.core.arrays import Flags, Floats, Indices
from thompson_agent.engine.view import ExperimentView, SegmentView

SILENT_PULLS = 20
"""Pulls after which an arm with no feedback at all is suspect."""
_TAILS = np.array([[0.025], [0.975]])


class Summary:
    """The figures of one segment, or else of the whole experiment, each computed on first use."""

    def __init__(self, view: ExperimentView, segment: SegmentView | None = None) -> None:
        self.view = view
        self.counts = segment or view.segments[0]

    @cached_property
    def mean(self) -> Floats:
        return self.stretched(self.counts.alpha / (self.counts.alpha + self.counts.beta))

    def stretched(self, shares: Floats) -> Floats:
        """Turns points on the Betas into mean rewards."""
        (low, high), bounds = self.counts.span, self.counts.bounds
        return np.clip(low + (high - low) * shares, bounds.least, bounds.most)

    @cached_property
    def pulls(self) -> int:
        """The pulls of all arms. The whole experiment's include those of forgotten arms."""
        forgotten = self.view.forgotten_pulls if self.counts.segment is None else 0
        return int(self.counts.pulls.sum()) + forgotten

    @cached_property
    def trials(self) -> Floats:
        """What the successes are out of. Implicit failures come late, so there pulls count."""
        observed = np.add(self.counts.successes, self.counts.failures, dtype=np.float64)
        settings = self.view.settings
        early = settings.feedback == "implicit" and not settings.wait_for_window
        return np.maximum(observed, self.counts.pulls) if early else observed

    @cached_property
    def _best_arm(self) -> BestArm:
        active, probabilities = self.view.active, np.zeros(len(self.view.arms))
        if not active.any():
            return BestArm(probabilities, 0.0)
        probabilities[active], expected_max = best_arm(
            self.counts.alpha[active], self.counts.beta[active]
        )
        return BestArm(probabilities, float(self.stretched(np.array(expected_max))))

    @property
    def probability_best(self) -> Floats:
        """0 for a retired arm."""
        return self._best_arm.probabilities

    @cached_property
    def leader(self) -> int | None:
        """The likeliest best of the active arms that have had feedback."""
        counts, candidates = self.counts, self.view.active & self.is_tried
        # A flat prior keeps an arm with a few failures and no success above arms at low rates.
        if counts.span[0] >= 0 and counts.successes[candidates].any():
            candidates &= counts.successes > 0
        ranked = self.ranking[candidates[self.ranking]]
        return int(ranked[0]) if len(ranked) else None

    @cached_property
    def is_tried(self) -> Flags:
        """Whether any outcome of the arm has been observed."""
        return (self.counts.successes > 0) | (self.counts.failures > 0)

    @property
    def risk(self) -> float:
        """The share of the best arm's reward that keeping only the leader is expected to lose."""
        if (leader := self.leader) is None:
            return 0.0
        best, kept = self._best_arm.expected_max, float(self.mean[leader])
        return min(max(best - kept, 0.0) / max(abs(best), abs(kept), 1e-300), 1.0)

    @cached_property
    def ranking(self) -> Indices:
        """The likeliest best first, and retired arms last."""
        # Beyond the integral's accuracy the mean tells arms apart better.
        return np.lexsort((-self.mean, -self.probability_best.round(6), ~self.view.active))

    def interval(self, arms: Indices) -> Floats:
        """[lower and upper, arm]: the central 95% of each posterior."""
        return self.stretched(betaincinv(self.counts.alpha[arms], self.counts.beta[arms], _TAILS))

    @cached_property
    def gaps(self) -> Floats:
        """The regret of one pull of each arm, in hindsight."""
        counts, (low, high) = self.counts, self.counts.span
        observed = np.add(counts.successes, counts.failures, dtype=np.float64)
        gaps = hindsight_gaps(observed, counts.alpha, counts.beta) * (high - low)
        return np.minimum(gaps, counts.bounds.gap)

    @property
    def true_gaps(self) -> Floats | None:
        """The same by `true_means`, where they are set. An arm that they lack costs nothing."""
        settings = self.view.settings
        if settings.true_means is None:
            return None
        means = np.array([settings.true_means.get(arm, np.nan) for arm in self.view.arms])
        if not settings.traits.learns_amounts:
            means /= settings.reward_range[1] - settings.reward_range[0]
        gaps: Floats = np.fmax(np.fmax.reduce(means, initial=-np.inf) - means, 0)
        return gaps

    @property
    def estimated_regret(self) -> float:
        return float(self.counts.pulls @ self.gaps)

    @cached_property
    def trend(self) -> Trend:
        """The trend of the whole experiment, even in the summary of a segment."""
        return trend_of(self.view.periods)

    @property
    def ignores_trend(self) -> bool:
        """The rates visibly move together, and the posteriors take no account of it."""
        return not self.view.settings.compares_in_periods and self.trend.together

    @cached_property
    def silent(self) -> Indices:
        """Active arms with many pulls and no outcome. Only explicit feedback can leave any."""
        explicit = self.view.settings.feedback == "explicit"
        unheard = (self.counts.pulls >= SILENT_PULLS) & (self.trials == 0)
        return np.flatnonzero(unheard & self.view.active & explicit)


def largest_segments(view: ExperimentView, most: int | None) -> list[Summary]:
    parts = (Summary(view, segment) for segment in view.segments[1:])
    return sorted(parts, key=lambda part: (-part.pulls, -part.trials.sum()))[:most]
