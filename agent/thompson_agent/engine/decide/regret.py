"""The regret of an experiment's pulls, each by the posteriors of its time."""

from dataclasses import dataclass

from thompson_agent.core.arrays import Indices
from thompson_agent.core.batch import UNSTAMPED
from thompson_agent.core.grouping import groups
from thompson_agent.engine.decide.audit import AllocationAudit
from thompson_agent.engine.decide.cache import PolicyCache
from thompson_agent.engine.run import Run


@dataclass
class Regret:
    expected: float = 0.0
    true: float = 0.0

    def add(self, expected: float, true: float) -> None:
        self.expected += expected
        self.true += true


def review_impressions(
    run: Run, at: Indices, policies: PolicyCache, regret: Regret, audit: AllocationAudit, now: int
) -> None:
    """Adds the regret of pulls made elsewhere, and audits those that followed an allocation."""
    for segment, which in groups(run.segments[at] * policies.by_segment):
        shown = run.events.take(some := at[which])
        regret.add(*policies.recent(segment, now).regret_of(shown, run.arms[some]))
        if not run.events.has("probability"):
            continue
        is_plain = (shown.probability > 0) & ~shown.restricted & ~shown.fallback
        if len(some := some[is_plain & (policies.by_segment | ~shown.is_present("context"))]):
            shown = run.events.take(some)
            when = run.times[some], shown.timestamp != UNSTAMPED
            audit.note_impressions(segment, run.arms[some], shown.probability, *when)
