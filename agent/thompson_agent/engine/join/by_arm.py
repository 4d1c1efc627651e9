"""Outcomes that name no decision: totals, and rewards that name only an arm."""

import numpy as np

from thompson_agent.core.arrays import Indices
from thompson_agent.core.batch import Kind
from thompson_agent.core.observations import Observations
from thompson_agent.engine.join.ledger import Ledger
from thompson_agent.engine.run import Run
from thompson_agent.engine.store.id_index import digests_of


def observations_by_arm(
    run: Run, at: Indices, ledger: Ledger, rng: np.random.Generator
) -> Observations:
    events, coins = run.events.take(at), rng.random(len(at))
    if len(named := events.present("event_id")):
        # An event with an id gets the same coin however it comes in.
        coins[named] = ledger.coins(digests_of(events.event_id[named].tolist())[:, 1])
    rewards, trials = events.reward, np.ones(len(at))
    successes = ledger.judge(rewards, coins).astype(np.float64)
    if run.kinds[Kind.TOTALS]:
        is_total = events.kind == Kind.TOTALS
        # A fraction of a success is one more with that probability, as in Algorithm 2.
        fractions, whole = np.modf(events.successes)
        successes = np.where(is_total, whole + (coins < fractions), successes)
        trials = np.where(is_total, events.trials, 1.0)
        rewards = np.where(is_total, np.nan, rewards)
    place = run.segments[at], run.arms[at], run.times[at], events.position
    return Observations(*place, trials, successes, rewards)
