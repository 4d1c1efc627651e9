"""Decay by event time.

With a half-life, an observation is added with a weight that doubles every half-life, and the sums
are scaled down when they are read. A sum does not care in which order its terms arrive.
"""

from collections.abc import Callable, Mapping

import numpy as np

from thompson_agent.core.arrays import Floats, Times

_DOUBLINGS = 64
"""The sums are rescaled once the weights have doubled this often."""


class Decay:
    def __init__(
        self, half_life: int | None, head: Mapping[str, int], rescale: Callable[[float], None]
    ) -> None:
        """`rescale` must multiply every sum of weights by its argument."""
        self.half_life, self._rescale = half_life, rescale
        self._origin = head.get("origin", 0)
        """The time at which an observation weighs 1."""
        self.clock = head.get("clock", 0)
        """The time of the newest observation."""

    @property
    def head(self) -> dict[str, int]:
        return {"origin": self._origin, "clock": self.clock}

    @property
    def scale(self) -> float:
        """Turns weights into observations as of the newest."""
        if self.half_life is None:
            return 1.0
        return float(2.0 ** ((self._origin - self.clock) / self.half_life))

    def advance(self, times: Times) -> bool:
        """Moves the clock on to these times. Returns whether it moved."""
        if self.half_life is None or (newest := int(times.max(initial=0))) <= self.clock:
            return False
        self.clock = newest
        if newest - self._origin > _DOUBLINGS * self.half_life:
            self._move_origin()
        return True

    def weigh(self, times: Times) -> Floats:
        """The weights of new observations."""
        self.advance(times)
        return self.weights(times)

    def weights(self, times: Times) -> Floats:
        if self.half_life is None:
            return np.ones(len(times))
        return np.exp2((np.minimum(times, self.clock) - self._origin) / self.half_life)

    def change(self, half_life: int | None, now: int) -> None:
        """What has faded stays faded under the new half-life."""
        if self.half_life is None:
            self.clock = now
        self._move_origin()
        self.half_life = half_life

    def _move_origin(self) -> None:
        self._rescale(self.scale)
        self._origin = self.clock
