"""Running a whole log through the agent's joiner, to find each decision's outcome."""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from thompson_agent.bandit.arrays import Flags, Floats
from thompson_agent.config.experiment import ExperimentSettings
from thompson_agent.core.batch import UNSTAMPED, EventBatch
from thompson_agent.core.columns import Array
from thompson_agent.core.grouping import numbered
from thompson_agent.core.observations import Observations
from thompson_agent.core.refusals import Reason
from thompson_agent.core.tally import Outcome
from thompson_agent.engine.admission import Admission
from thompson_agent.engine.catalogue import Catalogue
from thompson_agent.engine.join.joiner import Joiner
from thompson_agent.engine.outputs import Outputs
from thompson_agent.engine.run import Step
from thompson_agent.engine.segments import Segments
from thompson_agent.engine.statistics.counts import Counts
from thompson_agent.engine.statistics.delays import Delays
from thompson_agent.engine.store.repeats import SeenIds
from thompson_agent.engine.store.states import PULL
from thompson_agent.engine.store.store import Store
from thompson_agent.models.protocol import ObservationSink, Pulls

_UNBOUNDED = 2**40
_WHOLE_LOG = {
    "max_pending": _UNBOUNDED,
    "max_held": _UNBOUNDED,
    "max_ids": _UNBOUNDED,
    "repeat_window": _UNBOUNDED,
    "wait_for_window": False,
    "half_life": None,
    "model": ExperimentSettings().model,  # The recorder has the default traits.
}
_SLOTS = 60_000
"""The joiner only compares arms. In a log with more arms than this, some share a slot."""
_AT_ONCE = 100_000
_UNKNOWN = "rewards whose decision is not in the log"
_REFUSALS = {
    Reason.ARM_MISMATCH: "events whose arm contradicts their decision",
    Reason.LATE: "rewards stamped after their window",
    Reason.EARLY: "rewards stamped before their decision",
    Reason.UNJOINED: _UNKNOWN,
    Reason.LIMIT: "rewards past a limit",
}
_UNCOUNTED = {
    ("impression", Outcome.REPEAT): "repeated decisions",
    ("reward", Outcome.REPEAT): "repeated rewards, or those after the one that counts",
    ("reward", Outcome.UNATTRIBUTED): "rewards of units with no decision before them",
}


class DecisionOutcomes(NamedTuple):
    """Each array has an entry for each logged decision."""

    is_pull: Flags
    """False for a repeat."""
    is_observed: Flags
    """It has a reward, or its silence counts."""
    rewards: Floats


class _Recorder(ObservationSink):
    """It takes a model's place, learns nothing, and keeps each decision's outcome.

    A decision's `offset` is its number in the log, from 1. Entry 0 takes what joins none of them.
    """

    columns: Mapping[str, DTypeLike] = {"offset": np.int64}

    def __init__(self, decisions: int) -> None:
        self.trials, self.rewards = np.zeros(decisions + 1), np.zeros(decisions + 1)

    def encode(self, events: EventBatch) -> Array:
        return events.offset

    def keep(self, codes: Array, pulls: Pulls) -> dict[str, Array]:
        return {"offset": codes}

    def judge(self, rewards: Floats, coins: Floats) -> Flags:
        return rewards > 0

    def update(self, observations: Observations, weights: Floats) -> None:
        numbers = observations.kept.get("offset", np.zeros(len(observations.arms), np.intp))
        np.add.at(self.trials, numbers, observations.trials)
        is_new = observations.trials > 0
        self.rewards[numbers[is_new]] = observations.rewards[is_new]

    def grow(self, segments: int, arms: int) -> None:
        """It keeps nothing by arm."""

    def rescale(self, factor: float | None) -> None:
        """It keeps no weights."""


def join_log(
    settings: ExperimentSettings, decisions: EventBatch, rewards: EventBatch, left_out: Counter[str]
) -> DecisionOutcomes:
    """Joins them with every window closed, and adds what is left out. `arrival` is their time."""
    recorder, outputs = _Recorder(len(decisions)), Outputs()
    events, arms = _prepared(decisions, rewards)
    settings = settings.model_copy(update=_WHOLE_LOG)
    joiner, gate, store = _joiner(settings, arms, recorder)
    # All of it arrives at once, the decisions first, so nothing is forgotten and nothing waits.
    now = int(events.arrival.max(initial=0))
    step = Step(now, now, outputs, "")
    for start in range(0, len(events), _AT_ONCE):
        some = events.take(np.arange(start, min(start + _AT_ONCE, len(events))))
        run = gate.start(some, np.full(len(some), now), step, store.held.waiting_for(some))
        joiner.join(run, step)
        run.finish(outputs)
    shown, is_pull = store.impressions, np.zeros(len(decisions) + 1, bool)
    is_pull[shown.get("offset", shown.having(np.arange(shown.first, shown.end), PULL))] = True
    joiner.advance(now + settings.window + 1, step)

    left_out.update(_REFUSALS[letter.reason] for letter in outputs.dead_letters)
    left_out[_UNKNOWN] += int(recorder.trials[0])
    for key, why in _UNCOUNTED.items():
        left_out[why] += outputs.tally[key]
    return DecisionOutcomes(is_pull[1:], recorder.trials[1:] > 0, recorder.rewards[1:])


def _joiner(
    settings: ExperimentSettings, arms: list[str], recorder: _Recorder
) -> tuple[Joiner, Admission, Store]:
    """The parts of an experiment that come before its model."""
    catalogue, seen = Catalogue({}), SeenIds("ids", {}, {})
    catalogue.change(arms, (), None, 0)
    store = Store({}, {}, recorder.columns, token=str)
    counts = Counts(settings, {}, {}, store.decisions, recorder)
    delays = Delays({}, (), store.decisions)
    gate = Admission(catalogue, Segments({}), seen, counts, recorder)
    for part in (seen, store, delays, gate):
        part.configure(settings)
    counts.grow(1, len(catalogue))
    counts.configure(settings, 0)
    joiner = Joiner(
        "",
        settings,
        {},
        store=store,
        catalogue=catalogue,
        gate=gate,
        observer=counts,
        delays=delays,
        rng=np.random.default_rng(0),
    )
    return joiner, gate, store


def _prepared(decisions: EventBatch, rewards: EventBatch) -> tuple[EventBatch, list[str]]:
    """The decisions and then the rewards as one batch, and the arms that it names."""
    events = EventBatch.concatenate([decisions, rewards])
    names, numbers = numbered(events.arm.tolist())
    slots = [name and str(number % _SLOTS) for number, name in enumerate(names)]
    offsets = np.append(np.arange(1, len(decisions) + 1), np.zeros(len(rewards), np.int64))
    times = np.append(_times(decisions, rewards), _times(rewards, decisions))
    arms = np.array(slots, object)[numbers]
    events = events.replace(arm=arms, offset=offsets, arrival=times)
    return events, list(dict.fromkeys(filter(None, slots)))


def _times(events: EventBatch, others: EventBatch) -> np.ndarray:
    """An event with no time takes the earliest among the others that have its decision id."""
    times = events.arrival.copy()
    if len(unknown := (times == UNSTAMPED).nonzero()[0]):
        others = others.where(others.is_present("decision_id") & (others.arrival != UNSTAMPED))
        others = others.take(others.arrival.argsort()[::-1])
        known = dict(zip(others.decision_id.tolist(), others.arrival.tolist(), strict=True))
        times[unknown] = [known.get(each, UNSTAMPED) for each in events.decision_id[unknown]]
    return times
