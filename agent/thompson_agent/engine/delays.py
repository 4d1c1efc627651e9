"""What an experiment has learned of how long its rewards take."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from thompson_agent.bandit import delay
from thompson_agent.engine.cohorts import open_cohorts
from thompson_agent.engine.ledger import Ledger
from thompson_agent.engine.view import DelayView
from thompson_agent.snapshots.cells import Journal

_MEMORY = 20_000
"""Closed windows weigh at most this many rewards, so that the curve follows a change."""
_HINT = 100
"""What they weigh once the window has changed."""
_FITS_PER_WINDOW = 32
_LATE = 0
"""The bin that no delay falls in counts the rewards that were refused as late."""
_SUSPECT_SHARE, _SUSPECT_COUNT = 0.05, 10


class Delays:
    def __init__(
        self, cells: dict[str, bytes], marks: Sequence[float], ledgers: Sequence[Ledger]
    ) -> None:
        self._samples, self._total = marks or (0.0, 0.0)
        self._ledgers = ledgers
        stored = cells.get("delays")
        self._closed = np.frombuffer(stored, "<f8").copy() if stored else np.zeros(delay.BINS)
        """The delays of closed rows. Those of open rows are read from the ledgers."""
        self._changed = False
        self._curve: delay.DelayCurve | None = None
        self._fitted_at = self._fitted_on = 0.0

    @property
    def marks(self) -> tuple[float, float]:
        return self._samples, self._total

    @property
    def known(self) -> bool:
        return self._samples > 0

    def note(self, wait: int, is_open: bool) -> None:
        self._samples += 1
        self._total += wait / 1000
        if not is_open:
            self._closed[delay.bin_of(wait)] += 1
            self._fade(_MEMORY)

    def note_late(self) -> None:
        self._closed[_LATE] += 1
        self._fade(_MEMORY)

    def change_window(self) -> None:
        """What was late may now be in time, and longer delays may show."""
        self._curve = None
        if self._closed.any():
            self._closed[_LATE] = 0
            self._fade(_HINT)

    def settle(self, counts: NDArray[np.int32]) -> None:
        """Takes over the delays of rows that close."""
        if counts.any():
            self._closed += counts
            self._fade(_MEMORY)

    def curve(self, read: int, window: int) -> delay.DelayCurve:
        """Fitted again once time has moved, or a tenth more is known."""
        aged = read - self._fitted_at > window / _FITS_PER_WINDOW
        if self._curve is None or aged or self._samples > 1.1 * self._fitted_on:
            histograms: list[ArrayLike] = [self._closed]
            ages = [np.inf]
            for chunk, start, end in open_cohorts(self._ledgers, read):
                histograms.append(chunk.delay_counts(start, end if end < len(chunk.arms) else None))
                ages.append(read - chunk.start - chunk.arrivals[end - 1])
            self._curve = delay.DelayCurve(np.array(histograms), np.array(ages), window)
            self._fitted_at, self._fitted_on = read, self._samples
        return self._curve

    def view(self, read: int, window: int, implicit: bool) -> DelayView | None:
        late = self._closed[_LATE]
        if not self._samples and not late:
            return None
        curve = self.curve(read, window)
        # Rewards refused as late, and those that only just made it, both point past the window.
        suspect = late + delay.count_beyond(self._closed, 0.8 * window)
        enough = max(_SUSPECT_COUNT, _SUSPECT_SHARE * self._closed.sum())
        return DelayView(
            samples=int(self._samples),
            total=self._total,
            median=curve.quantile(0.5) / 1000,
            p90=curve.quantile(0.9) / 1000,
            p99=curve.quantile(0.99) / 1000,
            cut_off=bool(implicit and suspect >= enough),
        )

    def save(self, journal: Journal) -> None:
        if self._changed or (journal.whole and self._closed.any()):
            journal.put("delays", self._closed.tobytes())
        self._changed = False

    def _fade(self, most: int) -> None:
        if (total := self._closed.sum()) > most:
            self._closed *= most / total
        self._changed = True
