"""When a reward cannot join its decision. The rules hold whichever of the two arrives first."""

from collections.abc import Iterator

import numpy as np

from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.config.values import format_duration
from thompson_agent.core import limits
from thompson_agent.core.arrays import Indices, Times
from thompson_agent.core.refusals import Reason
from thompson_agent.engine.catalogue import NO_ARM, Catalogue
from thompson_agent.engine.silence import SilenceRule
from thompson_agent.engine.store.decisions import DecisionStore
from thompson_agent.engine.store.states import STAMPED


class JoinChecks:
    def __init__(self, settings: ExperimentSettings, catalogue: Catalogue) -> None:
        self._window, self.silence = settings.window, SilenceRule(settings)
        self.catalogue = catalogue

    def refusals(
        self, store: DecisionStore, rows: Indices, ids: list[str], arms: Indices, stamps: Times
    ) -> Iterator[tuple[int, Reason, str]]:
        """The index of each reward, of these ids, arms and stamps, that cannot join its row."""
        decided = store.get("arm", rows)
        waits, leads = stamps - store.stamps(rows), store.times(rows) - stamps
        # A decision with no believable stamp may have been made a while before it arrived.
        is_stamped = (store.get("state", rows) & STAMPED > 0) & (leads == -waits)
        allowances = np.where(is_stamped, limits.CLOCK_SKEW, max(self._window, limits.CLOCK_SKEW))
        wrong_arm, late = (arms != NO_ARM) & (arms != decided), self.silence.is_late(waits)
        for at in (wrong_arm | late | (leads > allowances)).nonzero()[0].tolist():
            if wrong_arm[at]:
                yield at, Reason.ARM_MISMATCH, self.why_mismatch(ids[at], arms[at], decided[at])
            elif late[at]:
                yield at, Reason.LATE, self.why_late(waits[at])
            else:
                message = (
                    f"the reward is stamped {leads[at] / 1000:.15g}s before its decision, "
                    f"and clocks may differ by {format_duration(int(allowances[at]))}"
                )
                yield at, Reason.EARLY, message

    def why_mismatch(self, decision_id: str, named: int, decided: int) -> str:
        names = self.catalogue.names
        return f"arm is {names[named]!r}, but decision {decision_id!r} is of arm {names[decided]!r}"

    def why_late(self, wait: int) -> str:
        return (
            f"the reward is stamped {wait / 1000:.15g}s after its decision, "
            f"and the window is {format_duration(self._window)}"
        )
