"""Outcomes with their contexts, as columns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from thompson_agent.bandit.contextual.features import Codes
from thompson_agent.core.arrays import Flags, Floats, Indices


class TrainingRows(NamedTuple):
    tickets: NDArray[np.int64]
    """Each decision's number, in the order in which they were made."""
    arms: Indices
    positions: Indices
    """The place in a slate, from 1, or 0."""
    trials: Floats
    """The outcome's weight. It is negative in a retraction."""
    successes: Floats
    """The weight times the reward, which is from 0 to 1."""
    codes: Codes

    @classmethod
    def empty(cls) -> "TrainingRows":
        whole, real = np.zeros(0, np.intp), np.zeros(0)
        return cls(whole, whole, whole, real, real, np.zeros((0, 0), np.float32))

    @classmethod
    def concatenate(cls, parts: Sequence["TrainingRows"]) -> "TrainingRows":
        *columns, codes = zip(*parts, strict=True)
        return cls(*map(np.concatenate, columns), stacked(codes))  # type: ignore[call-arg]

    @property
    def size(self) -> int:
        return len(self.tickets)

    def take(self, which: Indices | Flags | slice) -> "TrainingRows":
        return TrainingRows(*(column[which] for column in self))  # type: ignore[arg-type]

    def netted(self) -> tuple["TrainingRows", Indices]:
        """A row for each decision whose rows do not cancel, in order, and its first place."""
        _, firsts, which = np.unique(self.tickets, return_index=True, return_inverse=True)
        trials, successes = (np.bincount(which, each) for each in (self.trials, self.successes))
        noise = 1e-9 * np.bincount(which, np.abs(self.trials))
        trials[np.abs(trials) <= noise] = 0
        kept = (trials != 0) | (np.abs(successes) > noise)
        rows = self.take(firsts[kept])._replace(trials=trials[kept], successes=successes[kept])
        return rows, firsts[kept]


def stacked(parts: Sequence[Codes]) -> Codes:
    """Codes from before a feature was known have it missing."""
    shape = sum(map(len, parts)), max(part.shape[1] for part in parts)
    codes, start = np.full(shape, np.nan, np.float32), 0
    for part in parts:
        codes[start : start + len(part), : part.shape[1]] = part
        start += len(part)
    return codes
