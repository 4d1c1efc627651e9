"""The sums from which `analysis.personal_gain` compares a contextual model with another split.

The other split is an even one, or the `baseline`. A pull's importance weight is the probability
that the other split gives its arm, over the probability with which it was drawn. Outcomes are
summed by bucket of decisions and by class of weight, so the weights can be capped afterwards.
"""

from collections.abc import Callable, Mapping

import numpy as np
import orjson

from thompson_agent.core.arrays import Array, Floats, Indices
from thompson_agent.core.grouping import groups
from thompson_agent.models.protocol import Pulls
from thompson_agent.models.views import CAPS, ComparisonView
from thompson_agent.snapshots.cells import Journal

KEPT = np.dtype("V12")
"""With each decision: its weight and its two forecasts, or zeros if it is not compared."""

_SHAPE = 3, 3, len(CAPS)
_FIRST_DECISIONS, _BUCKETS_PER_DOUBLING = 256, 8
_FORECASTS_AT_ONCE = 2048
_BUCKET = np.dtype([("number", "<i8"), ("last", "<i8"), ("sums", "<f8", _SHAPE)])


class Comparison:
    """It names pulls by their tickets. A change of `baseline` clears the sums."""

    def __init__(self, cells: Mapping[str, bytes]) -> None:
        terms = orjson.loads(cells.get("model-comparison", b"[null, 0, 0]"))
        self._baseline: str | None = terms[0]
        self._start: int = terms[1]
        """The last ticket that was issued under another baseline."""
        self._pulls: int = terms[2]
        self._saved_terms = terms
        self._buckets = np.zeros(0, _BUCKET)
        for record in np.frombuffer(cells.get("model-comparison-sums", b""), _BUCKET):
            self._grow(record["number"] + 1)
            self._buckets[record["number"]] = record
        self._changed: set[int] | None = set()
        """The buckets to save, or None if all the stored ones must be replaced."""

    def configure(self, baseline: str | None, tickets: int) -> None:
        if baseline != self._baseline:
            self._baseline, self._start, self._pulls = baseline, tickets, 0
            self._buckets, self._changed = np.zeros(0, _BUCKET), None

    def keep(
        self, pulls: Pulls, baseline: int | None, forecast: Callable[[Indices], Floats]
    ) -> Array:
        """A `KEPT` for each new pull. `forecast` gives [pull, arm] for the pulls at some places.

        `baseline` is its slot, or None if the experiment has none or if it is not active.
        """
        kept = np.zeros((len(pulls.arms), 3), "<f4")
        compared = self._compared(pulls, baseline)
        self._pulls += len(compared)
        for start in range(0, len(compared), _FORECASTS_AT_ONCE):
            at = compared[start : start + _FORECASTS_AT_ONCE]
            rates, arms = forecast(at), pulls.arms[at]
            if baseline is None:
                # The forecast is for the arms that get too few pulls: all but the visitor's best.
                active = rates[:, pulls.active]
                behind = (active.sum(axis=1) - active.max(axis=1)) / (len(pulls.active) - 1)
                shares, others = 1 / pulls.arm_counts[at], behind
            else:
                shares, others = 1.0 * (arms == baseline), rates[:, baseline]
            weights = shares / np.maximum(pulls.probabilities[at], shares / CAPS[-1])
            kept[at] = np.column_stack([weights, rates[np.arange(len(at)), arms], others])
        return kept.view(KEPT).ravel()

    def add(
        self, tickets: Indices, kept: Array, times: Indices, trials: Floats, rewards: Floats
    ) -> None:
        """Takes outcomes, with rewards from 0 to 1. Negative trials retract."""
        weights, own, others = kept.view("<f4").reshape(-1, 3).T.astype(np.float64)
        if not len(at := ((own > 0) & (tickets > self._start)).nonzero()[0]):
            return
        doublings = np.log2(1 + (tickets[at] - self._start) / _FIRST_DECISIONS)
        numbers = (_BUCKETS_PER_DOUBLING * doublings).astype(np.intp)
        self._grow(numbers.max() + 1)
        amounts = np.array([rewards, own, others]) * trials
        powers = np.array([np.ones(len(weights)), weights, weights * weights])
        classes = np.eye(len(CAPS))[CAPS.searchsorted(weights)]
        for number, which in groups(numbers):
            some, bucket = at[which], self._buckets[number]
            bucket["sums"] += (amounts[:, None, some] * powers[:, some]) @ classes[some]
            bucket["last"] = max(bucket["last"], times[some].max())
            if self._changed is not None:
                self._changed.add(number)

    def view(self, tickets: int) -> ComparisonView:
        used = self._buckets[self._buckets["last"] > 0]
        issued = _FIRST_DECISIONS * (2 ** ((used["number"] + 1) / _BUCKETS_PER_DOUBLING) - 1)
        pulls = np.minimum(issued, self._pulls)
        return ComparisonView(used["sums"], used["last"], pulls, self._pulls / max(tickets, 1))

    def save(self, journal: Journal) -> None:
        """A bucket that has changed is appended again. Loading takes its last copy."""
        terms = [self._baseline, self._start, self._pulls]
        if journal.whole or terms != self._saved_terms:
            journal.put("model-comparison", orjson.dumps(terms))
        if journal.whole or self._changed is None:
            journal.put("model-comparison-sums", self._buckets.tobytes())
        elif self._changed:
            journal.append("model-comparison-sums", self._buckets[sorted(self._changed)].tobytes())
        self._saved_terms, self._changed = terms, set()

    def _compared(self, pulls: Pulls, baseline: int | None) -> Indices:
        """The pulls that were drawn at random, among arms that the other split could show."""
        # Only a slate's first position is compared. Below it the best arms are seldom drawn,
        # because they have already been placed.
        is_random = (pulls.probabilities > 0) & (pulls.probabilities < 1) & (pulls.positions <= 1)
        is_random &= (pulls.arm_counts > 1) & (len(pulls.active) > 1)
        if self._baseline is not None:  # A subset of the arms may have lacked the baseline.
            is_random &= (pulls.arm_counts >= len(pulls.active)) & (baseline is not None)
        return is_random.nonzero()[0]

    def _grow(self, count: int) -> None:
        if count > len(self._buckets):
            self._buckets = np.append(self._buckets, np.zeros(count - len(self._buckets), _BUCKET))
            self._buckets["number"] = np.arange(count)
