"""What an experiment has learned of how long its rewards take."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from thompson_agent.bandit import delay
from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.core.arrays import Floats, Indices, Times
from thompson_agent.core.grouping import distinct, first_positions
from thompson_agent.engine.silence import SilenceRule
from thompson_agent.engine.statistics.deliveries import STAMPS, Deliveries
from thompson_agent.engine.store.decisions import DecisionStore
from thompson_agent.engine.store.states import Role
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
        self, cells: Mapping[str, bytes], head: Sequence[float], stores: Sequence[DecisionStore]
    ) -> None:
        self._samples, self._total = head or (0.0, 0.0)
        self._stores, self._window = stores, 0
        self.deliveries = Deliveries(cells)
        stored = cells.get("delays")
        self._closed = np.frombuffer(stored, "<f8").copy() if stored else np.zeros(delay.BINS)
        """The delays of closed rows. Those of open rows are read from the stores."""
        self._changed = False
        self._curve: delay.DelayCurve | None = None
        self._fitted_at = self._fitted_on = 0.0

    @property
    def head(self) -> tuple[float, float]:
        return self._samples, self._total

    @property
    def known(self) -> bool:
        return self._samples > 0

    def configure(self, settings: ExperimentSettings) -> None:
        if self._window not in (0, settings.window):
            # What was late may now be in time, and longer delays may show.
            self._curve = None
            if self._closed.any():
                self._closed[_LATE] = 0
                self._fade(_HINT)
        self._window, self._silence = settings.window, SilenceRule(settings)

    def note_pulls(self, arrival: int) -> None:
        self.deliveries.note_pulls(arrival)

    def note_rewards(
        self, store: DecisionStore, rows: Indices, rewards: Floats, times: Times, arrivals: Times
    ) -> None:
        """Learns from the first reward of each decision that shows a delay."""
        roles = store.roles(rows)
        is_new = (store.get("delay", rows) == 0) & (roles & Role.PULL > 0)
        if not len(at := (is_new & self._silence.shows_delay(rewards)).nonzero()[0]):
            return
        rows, which = distinct(rows[at])
        at = at[first_positions(which, len(rows))]
        delivered = self.deliveries.note(times[at], int(arrivals[at].max()))
        # A reward that is stamped soon, and comes after later ones, is slow all the same.
        lags = np.minimum(arrivals[at], delivered) - store.arrivals(rows)
        delays = np.maximum(np.maximum(times[at] - store.times(rows), lags), 0)
        self._samples += len(delays)
        self._total += float(delays.sum()) / 1000
        store.change(rows, delay=(bins := delay.bins_of(delays)))
        self._add_closed(bins[roles[at] & Role.ANY_OPEN == 0])

    def note_by_arm(self, trials: Floats, times: Times, arrivals: Times) -> None:
        """Totals stand for many rewards, so each counts as many times."""
        newest = times.argsort(kind="stable")[-STAMPS:]
        copies = np.minimum(trials[newest], STAMPS).astype(np.intp)
        self.deliveries.note(times[newest].repeat(copies), int(arrivals.max()))

    def note_late(self) -> None:
        self._closed[_LATE] += 1
        self._fade(_MEMORY)

    def note_close(self, store: DecisionStore, rows: Indices) -> None:
        """Takes over the delays of rows that are about to close."""
        self._add_closed(store.get("delay", store.having(rows, Role.ANY_OPEN)))

    def curve(self, watermark: int) -> delay.DelayCurve:
        """Fitted again once time has moved, or a tenth more is known."""
        aged = watermark - self._fitted_at > self._window / _FITS_PER_WINDOW
        if self._curve is None or aged or self._samples > 1.1 * self._fitted_on:
            recent = self._open_rewards(self.deliveries.until(watermark), watermark)
            self._curve = delay.DelayCurve(self._closed, recent, self._window)
            self._fitted_at, self._fitted_on = watermark, self._samples
        return self._curve

    def view(self, watermark: int) -> DelayView | None:
        late = self._closed[_LATE]
        if not self._samples and not late:
            return None
        curve = self.curve(watermark)
        # Rewards refused as late, and those that only just made it, both point past the window.
        suspect = late + delay.count_beyond(self._closed, 0.8 * self._window)
        enough = max(_SUSPECT_COUNT, _SUSPECT_SHARE * self._closed.sum())
        return DelayView(
            samples=int(self._samples),
            total=self._total,
            median=curve.quantile(0.5) / 1000,
            p90=curve.quantile(0.9) / 1000,
            p99=curve.quantile(0.99) / 1000,
            cut_off=bool(self._silence.counts and suspect >= enough),
        )

    def save(self, journal: Journal) -> None:
        if self._changed or (journal.whole and self._closed.any()):
            journal.put("delays", self._closed.tobytes())
        self._changed = False
        self.deliveries.save(journal)

    def _add_closed(self, bins: NDArray[np.uint8]) -> None:
        if np.count_nonzero(bins):
            self._closed[1:] += np.bincount(bins, minlength=delay.BINS)[1:]
            self._fade(_MEMORY)

    def _open_rewards(self, delivered: int, watermark: int) -> delay.OpenRewards:
        """Those of the open rows. Where there are very many, they are thinned evenly."""
        found = []
        for store in self._stores:
            rows = store.closed + store.get("delay", range(store.closed, store.end)).nonzero()[0]
            found.append(rows)
        stride, columns = sum(map(len, found)) // _MEMORY + 1, []
        for store, rows in zip(self._stores, found, strict=True):
            rows = store.having(rows[::stride], Role.ANY_OPEN)
            columns.append((store.get("arm", rows), store.get("delay", rows), store.times(rows)))
        arms, bins, times = (
            np.concatenate(each, dtype=np.intp) for each in zip(*columns, strict=True)
        )
        return delay.OpenRewards(arms, bins, delay.ages_of(times, delivered, watermark))

    def _fade(self, most: int) -> None:
        if (total := self._closed.sum()) > most:
            self._closed *= most / total
        self._changed = True
