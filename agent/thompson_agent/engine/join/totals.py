"""Counting outcomes that name no decision: totals, and rewards that name only an arm."""

import numpy as np

from thompson_agent.bandit.arrays import Floats, Indices
from thompson_agent.core import limits
from thompson_agent.core.batch import EventBatch, Kind
from thompson_agent.core.refusals import Reason
from thompson_agent.engine.id_index import digests_of
from thompson_agent.engine.join.deliveries import STAMPS
from thompson_agent.engine.join.parts import Parts
from thompson_agent.engine.run import Fate, Run
from thompson_agent.models.protocol import NEEDS_DECISION, Observations


def count_by_arm(parts: Parts, run: Run, at: Indices, arms: Indices) -> None:
    """Ends each of these events. `arms` has the slot of every event of the run."""
    if parts.settings.traits.needs_decisions:
        run.refuse(at, Reason.INVALID, lambda _: NEEDS_DECISION)
        return
    if run.kinds[Kind.TOTALS]:
        at = _within_limit(parts, run, at, arms)
    admitted, segments = parts.admit_segments(run, at)
    if len(at := run.first_copies(admitted)) < len(admitted):
        segments = segments[admitted.searchsorted(at)]
    events, times = run.events.take(at), run.times[at]
    coins, rewards, trials = _coins(parts, events), events.reward, np.ones(len(at))
    successes = parts.model.judge(rewards, coins).astype(np.float64)
    if run.kinds[Kind.TOTALS]:
        is_total = events.kind == Kind.TOTALS
        # A fraction of a success is one more with that probability, as in Algorithm 2.
        fractions, whole = np.modf(events.successes)
        successes = np.where(is_total, whole + (coins < fractions), successes)
        trials, rewards = (
            np.where(is_total, events.trials, 1.0),
            np.where(is_total, np.nan, rewards),
        )
    decay = parts.outcomes.decay
    decay.reach(times)
    observed = Observations(
        segments, arms[at], times, events.position, trials, successes, rewards, decay.weights(times)
    )
    parts.outcomes.report(observed, at)
    # Totals stand for many rewards, so one of them is no stray.
    newest = times.argsort(kind="stable")[-STAMPS:]
    copies = np.minimum(trials[newest], STAMPS).astype(np.intp)
    parts.deliveries.note(times[newest].repeat(copies), int(run.arrivals[at].max(initial=0)))
    run.end(at, Fate.APPLIED, segments)


def _coins(parts: Parts, events: EventBatch) -> Floats:
    """An event with an id gets the same coin however it comes in."""
    coins = parts.rng.random(len(events))
    if len(named := events.present("event_id")):
        coins[named] = parts.outcomes.coins(digests_of(events.event_id[named].tolist())[:, 1])
    return coins


def _within_limit(parts: Parts, run: Run, at: Indices, arms: Indices) -> Indices:
    """Refuses the totals that would take an arm past what floats count exactly."""
    counts, trials = parts.outcomes.counts, run.events.trials
    observed = counts.of("successes", 0) + counts.of("failures", 0)
    if observed.max() + trials[at].sum(dtype=np.float64) <= limits.TRIALS:
        return at
    for position in at.tolist():
        if observed[arms[position]] + trials[position] > limits.TRIALS:
            message = f"the arm would be past {limits.TRIALS} observations"
            run.refuse_one(position, Reason.LIMIT, message)
        else:
            observed[arms[position]] += trials[position]
    return at[run.still_open(at)]
