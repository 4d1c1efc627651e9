"""The report of `evaluate` on one experiment."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from thompson_agent.core.arrays import Floats
from thompson_agent.core.errors import InputError
from thompson_agent.offline.evaluation import estimators
from thompson_agent.offline.evaluation.estimators import Estimate
from thompson_agent.offline.evaluation.history import JoinedLog
from thompson_agent.offline.evaluation.learned import held_out
from thompson_agent.offline.evaluation.targets import LEARNED, Target, weights_of

FEW_DECISIONS = 100
FEW_REWARDS = 10
WEIGHT_TOLERANCE = 0.2


@dataclass(frozen=True)
class PolicyEstimate:
    """What one policy would have earned for each decision."""

    policy: str
    ips: Estimate
    snips: Estimate
    replay: Estimate
    mean_weight: float
    """Near 1, if the log shows all that the policy does and its probabilities are true."""
    warnings: list[str]
    held_out: Estimate | None = None
    """For `learned`: what the later half of the log, on which it is judged, did earn."""


@dataclass(frozen=True)
class Report:
    experiment: str
    arms: int
    restricted: int
    """Decisions that were limited to some arms, or tied to a user."""
    left_out: dict[str, int]
    logged: Estimate | None
    """What the logged decisions did earn. None if no decision counts."""
    policies: list[PolicyEstimate]


def evaluate(
    experiment: str,
    joined: JoinedLog,
    targets: Sequence[Target],
    *,
    reward_range: tuple[float, float] | None = (0.0, 1.0),
    confidence: float = 0.95,
    seed: int = 0,
) -> Report:
    """Estimates are in the units of `reward_range`. With none, the rewards are as they came."""
    pulls, rewards, left_out, features = joined
    if not pulls:
        return Report(experiment, 0, 0, dict(left_out), None, [])
    low, high = reward_range or (float(rewards.min(initial=0)), float(rewards.max(initial=0)))
    if reward_range is None:
        high = high if high > low else 1.0
        rewards = (rewards - low) / (high - low)

    def scaled(estimate: Estimate) -> Estimate:
        value, lower, upper = (low + share * (high - low) for share in estimate[:3])
        return Estimate(value, lower, upper, estimate.size)

    def judged(name: str, weights: Floats, rewards: Floats = rewards) -> PolicyEstimate:
        rng = np.random.default_rng(seed)
        return PolicyEstimate(
            name,
            scaled(estimators.ips(rewards, weights, confidence)),
            scaled(estimators.snips(rewards, weights, confidence)),
            scaled(estimators.replay(rewards, weights, confidence, rng)),
            float(weights.mean()),
            list(_warnings(rewards, weights)),
        )

    def learned() -> PolicyEstimate:
        later, weights = held_out(pulls, rewards, features or {})
        estimate = judged(LEARNED, weights, rewards[later])
        logged = scaled(estimators.plain_mean(rewards[later], confidence))
        return replace(estimate, held_out=logged)

    try:
        fixed = [target for target in targets if target.text != LEARNED]
        estimates = [judged(*each) for each in weights_of(fixed, pulls)]
        if len(fixed) < len(targets):
            estimates.append(learned())
    except InputError as error:
        raise InputError(f"experiment {experiment!r}: {error}") from None
    return Report(
        experiment,
        arms=len({pull.arm for pull in pulls}),
        restricted=sum(pull.restricted for pull in pulls),
        left_out=dict(left_out),
        logged=scaled(estimators.plain_mean(rewards, confidence)),
        policies=estimates,
    )


def _warnings(rewards: Floats, weights: Floats) -> Iterator[str]:
    if abs(weights.mean() - 1) > WEIGHT_TOLERANCE:
        yield f"the weights average {weights.mean():.2g}, not 1, so IPS is unreliable"
    size = estimators.effective_size(weights)
    if size < FEW_DECISIONS:
        yield f"the log is worth only {size:.0f} of this policy's decisions"
    elif np.count_nonzero(weights * rewards) < FEW_REWARDS:
        yield f"only {np.count_nonzero(weights * rewards)} of its decisions earned anything"
