"""Counting pulls and their outcomes, and passing the outcomes on to the model.

A row of a store counts for what its state says. To change a row is to retract what it counted for,
and to count it again. An outcome is counted as soon as it is known. How far decisions that are
still open weigh on the posterior is decided when that is read, in `exposure`.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_64_intdigest

from thompson_agent.bandit.arrays import Flags, Floats, Indices
from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.core.arm_table import ArmTable
from thompson_agent.core.batch import UNSTAMPED
from thompson_agent.core.columns import Array
from thompson_agent.engine.join.claims import Claims, Silence
from thompson_agent.engine.join.decay import Decay
from thompson_agent.engine.join.period_table import (
    EARNED,
    OPEN_SUCCESSES,
    OPEN_TRIALS,
    PULLS,
    ROOTS,
    SILENT,
    SQUARES,
    SUCCESSES,
    TRIALS,
    WAITING,
)
from thompson_agent.engine.join.periods import Amounts, Periods, Place
from thompson_agent.engine.join.store import ANSWERED, PRESUMED, REPEAT_VIEW, SUCCESS, DecisionStore
from thompson_agent.models.protocol import Observations, ObservationSink
from thompson_agent.snapshots.cells import Journal


class Outcomes:
    def __init__(
        self,
        name: str,
        settings: ExperimentSettings,
        cells: Mapping[str, bytes],
        marks: Mapping[str, Any],
        model: ObservationSink,
    ) -> None:
        self._name, self._model = name, model
        self.counts = ArmTable(["pulls", "successes", "failures"], cells.get("counts", b""))
        """As observed. No weight ever changes them."""
        self.claims = Claims(cells)
        self.decay = Decay(settings.half_life, marks.get("decay", {}), self._rescale)
        self.periods = Periods(cells)
        """The same counts by event time, and those of the open decisions."""
        self._is_undated = "periods" not in cells and "counts" in cells
        """The counts are from format 1, which kept no times."""
        self.version: int = marks.get("version", 0)
        """It grows with every observation, so it also tells how much has been learned."""
        self._withholds: bool = marks.get("withholds", False)
        """The model is not told of a decision's reward until its window closes."""
        self.waiting: Counter[DecisionStore] = Counter()
        """For each store, its open decisions that have no reward."""
        self._shape = 1, 0
        self._late: list[Observations] = []
        """The retractions of silence for this run's rewards, until `finish_run`."""
        self._implicit = self._sums_rewards = self._presumes = False
        self._coin_seed = np.uint64(0)

    @property
    def marks(self) -> dict[str, Any]:
        return {"decay": self.decay.marks, "version": self.version, "withholds": self._withholds}

    def configure(
        self, settings: ExperimentSettings, stores: Sequence[DecisionStore], now: int
    ) -> None:
        """Takes up the settings, and counts the open decisions anew."""
        if settings.half_life != self.decay.half_life:
            self.decay.change(settings.half_life, now)
            if settings.half_life is None:  # All that had faded returns.
                self._rescale(None)
        self._implicit = settings.feedback == "implicit"
        self._sums_rewards = settings.traits.learns_amounts
        self._presumes = settings.traits.needs_decisions
        self._coin_seed = np.uint64(xxh3_64_intdigest(self._name.encode(), settings.seed or 0))
        withheld, self._withholds = self._withholds, self._implicit and settings.wait_for_window
        self.claims.forget_waiting()
        self.waiting.clear()
        self.periods.forget_open()
        for store in stores:
            for rows in store.open_slices():
                waiting, answered = _open_rows(store, rows)
                self._wait(store, _place(store, waiting), 1.0, None)
                observed = self._observations(store, answered, 1.0)
                self._add_open_answers(observed)
                if withheld != self._withholds:
                    self._teach(observed if withheld else _negated(observed))
        self.claims.fit_claims()
        if self._is_undated:
            self._is_undated = False
            self.periods.start_from(self.counts, self.decay.clock if settings.half_life else 0)

    def grow(self, segments: int, arms: int) -> None:
        if self._shape != (segments, arms):
            self._shape = segments, arms
            for part in (self.counts, self.claims, self._model):
                part.grow(segments, arms)

    def coins(self, keys: NDArray[np.uint64]) -> Floats:
        """Algorithm 2's coins. A key has one throw, so a reward that grows never loses it."""
        bits: Array = keys * np.uint64(0x9E3779B97F4A7C15) + self._coin_seed  # SplitMix64
        bits = (bits ^ bits >> 30) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ bits >> 27) * np.uint64(0x94D049BB133111EB)
        coins: Floats = ((bits ^ bits >> 31) >> 11) * 2.0**-53
        return coins

    def pull(self, store: DecisionStore, rows: Indices, order: Indices | None) -> None:
        """Counts rows that have become pulls. `order` is each one's position in its run."""
        place = _place(store, rows)
        self._count_pulls(place, 1.0)
        if self._implicit:  # Here a pull is an observation, though not yet a whole one.
            self.version += len(rows)
            self.decay.reach(place.times)
        self._begin_silence(store, rows, order, place)

    def answer(self, store: DecisionStore, rows: Indices, order: Indices, **answers: Any) -> None:
        """Gives distinct rows these answers, in place of any that they had."""
        before = store.get("state", rows)
        had_answer = before & ANSWERED > 0
        won = self._model.judge(answers["reward"], self.coins(store.keys(rows)))
        if np.count_nonzero(had_answer):
            # A success stands while its reward does not fall, even if the coins have changed.
            has_grown = answers["reward"] >= store.get("reward", rows)
            won |= had_answer & has_grown & (before & SUCCESS > 0)
            self._observe(store, rows[had_answer], -1.0)
        self._end_silence(store, rows[~had_answer], order[~had_answer])
        store.change(
            rows, state=before & ~(SUCCESS | PRESUMED) | ANSWERED | SUCCESS * won, **answers
        )
        self._observe(store, rows, 1.0)

    def retract(self, store: DecisionStore, rows: Indices, order: Indices | None) -> None:
        """Takes the answers of these rows away."""
        self._observe(store, rows, -1.0)
        states = store.get("state", rows) & ~(ANSWERED | SUCCESS)
        store.change(rows, state=states, reward=0, wait=0, delay=0)
        self._begin_silence(store, rows, order, _place(store, rows))

    def withdraw(self, store: DecisionStore, rows: Indices, order: Indices) -> None:
        """Pulls with no answer turn out to be repeat views, which count for nothing."""
        self._end_silence(store, rows, order)
        self._count_pulls(_place(store, rows), -1.0)
        store.change(rows, state=store.get("state", rows) & ~(SUCCESS | PRESUMED) | REPEAT_VIEW)

    def restore(self, store: DecisionStore, rows: Indices, order: Indices | None) -> None:
        """Repeat views turn out to be pulls."""
        store.change(rows, state=store.get("state", rows) & ~REPEAT_VIEW)
        self.pull(store, rows, order)

    def presume(self, store: DecisionStore, rows: Indices) -> None:
        """Has a model with contexts take these waiting rows for silent. No count changes."""
        store.change(rows, state=store.get("state", rows) | PRESUMED)
        self._tell_presumed(store, rows, 1.0)

    def report(self, observations: Observations, order: Indices) -> None:
        """Counts outcomes that name no decision."""
        self._count(observations)
        self._teach(observations)
        self.claims.claim(observations.segments, observations.arms, observations.trials, order)

    def finish_run(self) -> None:
        """Takes back the silence that the run's outcomes have replaced."""
        taken, is_counted = self.claims.resolve(may_take_silence=self._implicit)
        late, self._late = self._late, []
        for observed in late:
            count = len(observed.arms)
            weights = self.decay.weights(observed.times)
            observed = _only(observed._replace(weights=weights), np.array(is_counted[:count]))
            self._add_silence(observed, None)
            del is_counted[:count]
        if taken:
            segments, arms, trials, successes, weights = taken
            times, nothing = np.full(len(arms), UNSTAMPED), np.zeros(len(arms))
            places = nothing.astype(np.uint8)
            retracted = Observations(
                segments, arms, times, places, trials, successes, nothing, weights
            )
            self._add_silence(retracted, None)

    def close(self, store: DecisionStore, rows: Indices) -> None:
        """Ends the windows of these rows. The store must still hold them open."""
        waiting, answered = _open_rows(store, rows)
        if len(answered):
            observed = self._observations(store, answered, 1.0)
            self._add_open_answers(_negated(observed))
            if self._withholds:
                self._teach(observed)
        self.waiting[store] -= len(waiting)
        self._tell_presumed(store, waiting, -1.0)
        place = _place(store, waiting)
        self.periods.add(place, {WAITING: -1.0})
        covered = self.claims.close(place.segments, place.arms)
        if self._implicit:
            self._count_silence(store, waiting[~covered], None)
            self.version += 1

    def clear_arms(self, arms: list[int]) -> None:
        self.counts.clear_arms(arms)
        self.claims.clear_arms(arms)
        self.periods.clear_arms(arms)

    def save(self, journal: Journal) -> None:
        journal.append("counts", self.counts.pack(journal.whole))
        self.claims.save(journal)
        self.periods.save(journal)

    def touch(self) -> None:
        """The posteriors have changed for another reason than an observation."""
        self.version += 1

    def _begin_silence(
        self, store: DecisionStore, rows: Indices, order: Indices | None, place: Place
    ) -> None:
        """These rows have no answer from now on. An open one waits, and a closed one is silent."""
        states = store.get("state", rows)
        is_open = store.is_open(rows, states)
        if np.count_nonzero(is_open) < len(rows):
            silent = store.counts_silence(rows, states)
            self._count_silence(store, rows[silent], _part(order, silent))
            place, order = _place(store, rows[is_open]), _part(order, is_open)
        self._wait(store, place, 1.0, order)

    def _end_silence(self, store: DecisionStore, rows: Indices, order: Indices) -> None:
        states = store.get("state", rows)
        is_open = store.is_open(rows, states)
        if np.count_nonzero(is_open) < len(rows):
            if len(silent := store.counts_silence(rows, states).nonzero()[0]):
                self._late.append(observed := self._observations(store, rows[silent], -1.0))
                self.claims.answer_late(observed.segments, observed.arms, order[silent])
            rows, order = rows[is_open], order[is_open]
        self._wait(store, _place(store, rows), -1.0, order)
        self._tell_presumed(store, rows, -1.0)

    def _tell_presumed(self, store: DecisionStore, rows: Indices, sign: float) -> None:
        if self._presumes:
            rows = rows[store.get("state", rows) & PRESUMED > 0]
            self._model.presume(self._observations(store, rows, sign))

    def _wait(self, store: DecisionStore, place: Place, sign: float, order: Indices | None) -> None:
        if len(place.arms):
            self.waiting[store] += int(sign) * len(place.arms)
            self.claims.wait(place.segments, place.arms, sign, order)
            self.periods.add(place, {WAITING: sign})

    def _count_silence(self, store: DecisionStore, rows: Indices, order: Indices | None) -> None:
        """Silence is a reward of 0, which can be a success where rewards can be negative."""
        if self._model.judge(np.zeros(1), np.zeros(1))[0]:
            won = rows[self._model.judge(np.zeros(len(rows)), self.coins(store.keys(rows)))]
            store.change(won, state=store.get("state", won) | SUCCESS)
        if len(rows):
            self._add_silence(self._observations(store, rows, 1.0), order)

    def _add_silence(self, observed: Observations, order: Indices | None) -> None:
        self._count(observed, silent=observed.trials)
        self._teach(observed)
        segments, arms, _, _, trials, successes, _, weights, _ = observed
        self.claims.add_silence(Silence(segments, arms, trials, successes, weights), order)

    def _observe(self, store: DecisionStore, rows: Indices, sign: float) -> None:
        """Counts the answers of these rows, or retracts them."""
        observed = self._observations(store, rows, sign)
        self._count(observed)
        if not self._implicit:
            self._teach(observed)
            return
        is_open = store.is_open(rows, store.get("state", rows))
        self._add_open_answers(_only(observed, is_open))
        self._teach(_only(observed, ~is_open) if self._withholds else observed)

    def _observations(self, store: DecisionStore, rows: Indices, sign: float) -> Observations:
        times = store.times(rows)
        self.decay.reach(times)
        return Observations(
            segments=store.get("segment", rows),
            arms=store.get("arm", rows),
            times=times,
            positions=store.get("position", rows),
            trials=np.full(len(rows), sign),
            successes=np.where(store.get("state", rows) & SUCCESS, sign, 0.0),
            rewards=store.get("reward", rows),
            weights=self.decay.weights(times),
            kept={name: store.get(name, rows) for name in self._model.columns},
        )

    def _count_pulls(self, place: Place, sign: float) -> None:
        self.counts.add(place.segments, place.arms, pulls=sign)
        self.periods.add(place, {PULLS: sign})

    def _count(self, observed: Observations, silent: Floats | float = 0.0) -> None:
        successes, failures = observed.successes, observed.trials - observed.successes
        self.counts.add(observed.segments, observed.arms, successes=successes, failures=failures)
        amounts: Amounts = {TRIALS: observed.trials, SUCCESSES: successes, SILENT: silent}
        if self._sums_rewards:
            counts, rewards = observed.earnings()
            earned, roots = counts * rewards, successes * np.cbrt(rewards)
            amounts = {**amounts, EARNED: earned, SQUARES: earned * rewards, ROOTS: roots}
        if len(observed.times) and observed.times[0] == UNSTAMPED:
            self.periods.retract_silence(_place_of(observed), -observed.trials, self._shape)
        else:
            self.periods.add(_place_of(observed), amounts)

    def _teach(self, observed: Observations) -> None:
        """Every outcome that the posterior rests on passes here."""
        if len(observed.arms):
            self._model.update(observed)
            self.version += int(np.abs(observed.trials).sum())

    def _add_open_answers(self, observed: Observations) -> None:
        if self._implicit:
            amounts = {OPEN_TRIALS: observed.trials, OPEN_SUCCESSES: observed.successes}
            self.periods.add(_place_of(observed), amounts)

    def _rescale(self, factor: float | None) -> None:
        self._model.rescale(factor)
        self.claims.rescale(factor)


def _place(store: DecisionStore, rows: Indices) -> Place:
    where = (store.get(name, rows) for name in ("segment", "arm", "position"))
    return Place(store.times(rows), *where)


def _place_of(observed: Observations) -> Place:
    return Place(observed.times, observed.segments, observed.arms, observed.positions)


def _open_rows(store: DecisionStore, rows: Indices) -> tuple[Indices, Indices]:
    """The open pulls among these rows: those that wait, and those that have an answer."""
    states = store.get("state", rows)
    is_open, is_answered = store.is_open(rows, states), states & ANSWERED > 0
    return rows[is_open & ~is_answered], rows[is_open & is_answered]


def _part(order: Indices | None, which: Flags | Indices) -> Indices | None:
    return None if order is None else order[which]


def _only(observed: Observations, wanted: Flags) -> Observations:
    if np.count_nonzero(wanted) == len(wanted):
        return observed
    kept = {name: values[wanted] for name, values in observed.kept.items()}
    return Observations(*(column[wanted] for column in observed[:-1]), kept)  # type: ignore[call-arg,arg-type]


def _negated(observed: Observations) -> Observations:
    return observed._replace(trials=-observed.trials, successes=-observed.successes)
