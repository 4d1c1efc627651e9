"""What can be claimed of an experiment or a segment: a winner, a gain, and when to expect more."""

from functools import cached_property

from thompson_agent.analysis.audiences import Personalisation, personalisation_of
from thompson_agent.analysis.checks import CHECKS, NOTICES, Finding, findings
from thompson_agent.analysis.evidence import Evidence
from thompson_agent.analysis.gain import Gain, gain_of
from thompson_agent.analysis.lift import Lifts, lifts_of
from thompson_agent.analysis.outlook import Outlook, Race
from thompson_agent.analysis.personal_gain import personal_gain_of
from thompson_agent.analysis.summary import Summary, largest_segments
from thompson_agent.analysis.traffic import is_steered, recent_shares, running_time
from thompson_agent.analysis.winner import Contest
from thompson_agent.core.arrays import Indices
from thompson_agent.models.views import ComparisonView

_FEW_SUBSETS = 0.02
"""Past this share of pulls among subsets, the time to a winner cannot be told."""
_SEGMENTS, _SURE = 20, 0.95
"""The largest segments that are asked which arm they prefer, and how sure one must be."""


class Verdict:
    """Each figure is computed on first use."""

    def __init__(self, summary: Summary) -> None:
        self.summary, self._view = summary, summary.view

    @cached_property
    def evidence(self) -> Evidence | None:
        """None where each visitor has probabilities of their own, which the periods do not show."""
        view = self._view
        if view.periods is None or self.is_personal:
            return None
        return Evidence.of(view.periods, view.segments.index(self.summary.counts), view.units)

    @property
    def is_personal(self) -> bool:
        return self._view.settings.traits.is_personal

    @property
    def comparison(self) -> ComparisonView | None:
        """What a contextual experiment's gain rests on. Its segments have none."""
        context = self._view.context
        return context.comparison if context and self.summary.counts.segment is None else None

    @cached_property
    def personalisation(self) -> Personalisation | None:
        """None for a segment, since the model takes segments as features of the whole."""
        return personalisation_of(self._view) if self.summary.counts.segment is None else None

    @property
    def is_confounded(self) -> bool:
        """The arms met different kinds of visitor, so their rates may differ for that reason."""
        pulls = self._view.segments[0].pulls.sum() + self._view.forgotten_pulls
        return bool(self._view.subset_pulls > _FEW_SUBSETS * pulls)

    @cached_property
    def failed_checks(self) -> list[Finding]:
        """While there is any, nothing can be proven from the data."""
        return findings(CHECKS, self.summary)

    @property
    def notices(self) -> list[Finding]:
        return findings(NOTICES, self.summary)

    @cached_property
    def wait(self) -> float:
        """The seconds for which the experiment must still run, by `min_duration`."""
        least = self._view.settings.min_duration
        return max(least - running_time(self._view), 0) / 1000 if least else 0.0

    @property
    def held_back_by(self) -> list[str]:
        """All that forbids a winner for now, whatever the evidence."""
        return [each.kind for each in self.failed_checks] + ["min_duration"] * (self.wait > 0)

    @cached_property
    def has_proof(self) -> bool:
        """The sequential test has found the leader better than each other active arm."""
        return self._contest is not None and self._contest.beats(self._rivals)

    @property
    def winner(self) -> int | None:
        return self.summary.leader if self.has_proof and not self.wait else None

    @cached_property
    def gain(self) -> Gain | None:
        if self.comparison:
            return personal_gain_of(self.comparison, self._view.units)
        return None if self.evidence is None else self.gain_by(self.evidence)

    @property
    def reported_gain(self) -> tuple[float | None, float | None, float | None, float]:
        """For programs: the gain is 0, on none of the traffic, while there is nothing to compare.

        A contextual experiment may never have anything to compare, so there it is None.
        """
        return self.gain or (None if self.is_personal else 0.0, None, None, 0.0)

    def gain_by(self, evidence: Evidence) -> Gain | None:
        """The gain that this part of the evidence shows."""
        view = self._view
        if view.settings.baseline is not None and self._baseline is None:
            return None
        return gain_of(evidence, view.active, self._baseline, view.subset_pulls, self._reward_range)

    @property
    def _baseline(self) -> int | None:
        """Its place among the arms. None if there is none, or if it is not among them."""
        arms, baseline = self._view.arms, self._view.settings.baseline
        return arms.index(baseline) if baseline in arms else None

    @property
    def _reward_range(self) -> tuple[float, float]:
        """What one pull can earn, in the gain's units."""
        settings = self._view.settings
        if not settings.traits.learns_amounts:
            return 0, 1
        least, most = settings.amount_limits
        return least if self.summary.counts.span[0] < 0 else 0, most

    @cached_property
    def lifts(self) -> Lifts:
        return lifts_of(self.summary, self.evidence, self._baseline)

    @cached_property
    def outlook(self) -> Outlook | None:
        """None if there is a winner, or no arm is ahead of all the others to be proven."""
        summary, contest, rivals = self.summary, self._contest, self._rivals
        if (
            contest is None
            or self.evidence is None
            or self.winner is not None
            or self.is_confounded
        ):
            return None
        gaps = summary.mean[summary.leader] - summary.mean[rivals]
        if gaps.min() <= 0 or not summary.is_tried[rivals].all():
            return None
        missing = contest.needed - contest.leads[rivals].clip(0, contest.needed)
        if (race := Race.of(self.evidence, gaps, missing, self.wait)) is None:
            return None
        if is_steered(self._view):
            return race.at_best_floor(self._view.settings.min_probability)
        shares = recent_shares(self._view, self._view.segments.index(summary.counts))
        is_split = shares[self._view.active].all()
        return race.at_split(float(shares[summary.leader]), shares[rivals]) if is_split else None

    @cached_property
    def dissenters(self) -> list[Summary]:
        """The large segments that surely prefer another arm than the whole experiment's leader."""
        leader = self.summary.leader
        if leader is None or self.summary.counts.segment is not None:
            return []
        return [
            part
            for part in largest_segments(self._view, _SEGMENTS)
            if part.mean[leader] < part.mean[self._view.active].max()
            and part.leader not in (None, leader)
            and part.probability_best[part.leader] >= _SURE
        ]

    @cached_property
    def _rivals(self) -> Indices:
        active = self._view.active.nonzero()[0]
        rivals: Indices = active[active != self.summary.leader]
        return rivals

    @cached_property
    def _contest(self) -> Contest | None:
        leader, rivals = self.summary.leader, len(self._rivals)
        if leader is None or not rivals or self.failed_checks or self.evidence is None:
            return None
        return Contest(
            self.evidence, leader, len(self._view.arms), rivals + 1, self._view.subset_pulls
        )
