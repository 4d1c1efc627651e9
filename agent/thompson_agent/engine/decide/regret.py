"""The regret of an experiment's pulls so far. Each was counted by the posteriors of its time."""

from collections.abc import Sequence


class Regret:
    def __init__(self, head: Sequence[float]) -> None:
        self.expected, self.true = head or (0.0, 0.0)

    @property
    def head(self) -> tuple[float, float]:
        return self.expected, self.true

    def add(self, expected: float, true: float) -> None:
        self.expected += expected
        self.true += true
