"""From evidence to Beta posteriors: decay, open decisions, priors, and what segments borrow."""

import numpy as np

from thompson_agent.bandit.arrays import Floats
from thompson_agent.engine.catalogue import Catalogue
from thompson_agent.engine.chunk import Chunk
from thompson_agent.engine.cohorts import Pulls, count_pulls, open_cohorts, tolerance
from thompson_agent.engine.counts import CLAIMED, LOSSES, OPEN_LOSSES, OPEN_WINS, WINS
from thompson_agent.engine.evidence import Evidence
from thompson_agent.engine.ledger import CHUNKS_PER_WINDOW


class Posteriors:
    def __init__(self, evidence: Evidence, catalogue: Catalogue) -> None:
        self._evidence = evidence
        self._catalogue = catalogue
        self._read = 0
        self._aged_at = 0
        self._rescalings = 0
        self._matured: tuple[tuple[int, int, int], Floats] | None = None
        self._pulls: dict[tuple[Chunk, int], Pulls] = {}

    def advance(self, read: int) -> bool:
        """Returns whether open decisions have aged enough to move the posteriors."""
        evidence, self._read = self._evidence, read
        if not self._by_age():
            self._pulls.clear()
            return False
        newest = max(ledger.chunks[-1].last_arrival for ledger in evidence.ledgers if ledger.chunks)
        step = min(evidence.settings.window / CHUNKS_PER_WINDOW / 4, tolerance(read - newest))
        if read - self._aged_at <= step:
            return False
        self._aged_at = read
        evidence.version += 1
        return True

    def observations(self, segment: int) -> Floats:
        """[successes or failures, arm], as far as they count now."""
        evidence = self._evidence
        values, scale = evidence.counts.segments[segment].values, evidence.counts.scale
        counted = values[WINS : LOSSES + 1] * scale
        if self._by_age():
            # Each open decision is worth G(age) trials, and all but its successes are failures.
            # What totals have reported is complete, however young.
            unclaimed = np.maximum(self._matured_trials()[segment] * scale - values[CLAIMED], 0)
            counted[1] += unclaimed - (values[OPEN_WINS] + values[OPEN_LOSSES]) * scale
        elif evidence.implicit:
            counted -= values[OPEN_WINS : OPEN_LOSSES + 1] * scale
        return np.maximum(counted, 0, out=counted)

    def of(self, segment: int) -> tuple[Floats, Floats]:
        """Alpha and beta for every slot."""
        settings = self._evidence.settings
        counted = self.observations(segment)
        if segment:
            whole = self.observations(0)
            rest = np.maximum(whole - counted, 0)
            # A hundred trials say much of a rate of 30% and nothing of 1%: successes are what tell.
            totals = whole.sum(axis=1) + 1
            most = settings.segment_strength * totals.sum() / totals.min()
            counted += rest * np.minimum(1, most / (rest.sum(axis=0) + 1e-9))
        alpha, beta = self._catalogue.priors(settings.prior)
        return alpha + counted[0], beta + counted[1]

    def _by_age(self) -> bool:
        evidence = self._evidence
        if not evidence.implicit or evidence.settings.wait_for_window:
            return False
        return any(ledger.closed < ledger.end for ledger in evidence.ledgers)

    def _matured_trials(self) -> Floats:
        """[segment, arm]: Σ G(age) over the open decisions."""
        evidence, counts = self._evidence, self._evidence.counts
        segments, width = len(counts.segments), counts.width
        if self._matured and self._matured[0] == (evidence.version, segments, width):
            return self._matured[1]
        if self._rescalings != counts.rescalings:
            self._rescalings, self._pulls = counts.rescalings, {}
        self._pulls = {
            cohort[:2]: count_pulls(cohort, self._pulls.get(cohort[:2]), counts.weights)
            for cohort in open_cohorts(evidence.ledgers, self._read)
        }
        _, all_keys, all_weights, arrivals = zip(*self._pulls.values(), strict=True)
        keys, weights = np.concatenate(all_keys), np.concatenate(all_weights)
        # Successes that name no decision show no delay. Taken for slow, they would feed on
        # themselves: the arm that is pulled most would look best.
        if evidence.delays.known or not counts.whole.values[WINS].any():
            curve = evidence.delays.curve(self._read, evidence.settings.window)
            shares = curve.arrived(self._read - np.array(arrivals))
            weights *= np.repeat(shares, list(map(len, all_keys)))
        places = (keys >> 16) * width + (keys & 0xFFFF)
        sums = np.bincount(places, weights, segments * width)
        trials = np.asarray(sums, np.float64).reshape(segments, width)
        trials[0] = trials.sum(axis=0)
        self._matured = (evidence.version, segments, width), trials
        return trials
