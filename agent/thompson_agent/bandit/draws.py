"""The algorithm's two random steps: draw θ to choose an arm, and flip a coin to count a reward."""

import numpy as np
from scipy.special import betaincinv, betaln, digamma, logit, ndtri, zeta

from thompson_agent.bandit.best import probability_best
from thompson_agent.core.arrays import Floats, Indices

DRAWS_AT_ONCE = 500_000
"""Values of θ held in memory at a time."""


def draw_logits(alpha: Floats, beta: Floats, count: int, rng: np.random.Generator) -> Floats:
    """[count, *alpha.shape]: log(θ / (1 − θ)) for θ ~ Beta(alpha, beta).

    Logits order the arms as θ does, but do not tie where θ would round to 0 or 1.
    """
    shapes = np.array([alpha, beta])
    size = (count, *shapes.shape)
    if shapes.min() >= 0.1:
        gammas = rng.standard_gamma(shapes, size)
        return np.log(gammas[:, 0] / gammas[:, 1])
    # These Gamma draws could underflow. Gamma(a) is Gamma(a + 1) × U^(1/a), whose log cannot.
    logs = np.log(rng.standard_gamma(shapes + 1, size)) - rng.standard_exponential(size) / shapes
    return np.asarray(logs[:, 0] - logs[:, 1], np.float64)


def quantile_logits(alpha: Floats, beta: Floats, quantiles: Floats) -> Floats:
    """The logit of θ ~ Beta(alpha, beta) at each quantile, which is strictly between 0 and 1."""
    # With large counts the logit is nearly normal, and one term for its skew is enough.
    normal, variance = ndtri(quantiles), zeta(2, alpha) + zeta(2, beta)
    skew = (zeta(3, beta) - zeta(3, alpha)) / (3 * variance)
    logits: Floats = (
        digamma(alpha) - digamma(beta) + np.sqrt(variance) * normal + skew * (normal * normal - 1)
    )
    exact = np.minimum(alpha, beta) < 500
    alpha, beta, quantiles = alpha[exact], beta[exact], quantiles[exact]
    found = _low_logits(alpha, beta, quantiles)
    # Near 1, θ has lost its digits, so there the posterior is mirrored.
    high = found > 10
    found[high] = -_low_logits(beta[high], alpha[high], 1 - quantiles[high])
    logits[exact] = found
    return logits


def _low_logits(alpha: Floats, beta: Floats, quantiles: Floats) -> Floats:
    theta = betaincinv(alpha, beta, quantiles)
    # Where θ underflows, the cdf is θ^alpha / (alpha × B(alpha, beta)).
    tail = (np.log(quantiles * alpha) + betaln(alpha, beta)) / alpha
    logits: Floats = np.where(theta < 1e-200, tail, logit(theta))
    return logits


def draw_best(alpha: Floats, beta: Floats, count: int, rng: np.random.Generator) -> Indices:
    """[count, experiment]: Thompson Sampling's choices, given posteriors as [experiment, arm].

    Drawing from the probability of being best is the same algorithm as drawing θ, and costs one
    integral however many choices there are.
    """
    arms = alpha.shape[1]
    if count * arms > 5000 + 40 * arms:
        probabilities = map(probability_best, alpha, beta)
        return np.column_stack([rng.choice(arms, count, p=each) for each in probabilities])
    rows = max(DRAWS_AT_ONCE // alpha.size, 1)
    if count > rows:
        parts = [min(rows, count - done) for done in range(0, count, rows)]
        return np.concatenate([draw_best(alpha, beta, part, rng) for part in parts])
    best: Indices = draw_logits(alpha, beta, count, rng).argmax(axis=2)
    return best


def pick(probabilities: Floats, uniforms: Floats) -> Indices:
    """[...]: an arm for each number from 0 up to 1. The probabilities are [..., arm]."""
    bounds = probabilities.cumsum(axis=-1)
    arms: Indices = (bounds > uniforms[..., None] * bounds[..., -1:]).argmax(axis=-1)
    return arms


def flip_coins(rewards: Floats, rng: np.random.Generator) -> Floats:
    """Algorithm 2: 1 with the probability of each reward, else 0. So 0 and 1 stay as they are."""
    return (rng.random(rewards.shape) < rewards).astype(np.float64)


class DrawsAhead:
    """θ for the next few choices, drawn in one block because each call to numpy is slow.

    Nothing has looked at the unused rows, so they stay fair draws for as long as their posteriors
    stay as they were. An arm named in `stale` has its column drawn again before the next choice.
    """

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._theta = np.empty((0, 0))
        self._row = self._most_stale = 0
        self.stale: set[int] = set()

    def discard(self) -> None:
        """Forget the block, after a change to many arms or to which are active."""
        self._row = len(self._theta)

    def best(self, alpha: Floats, beta: Floats, active: Indices) -> int:
        """The active arm with the largest θ in the next row."""
        row, theta = self._row, self._theta
        left, stale = len(theta) - row, self.stale
        if left == 0 or len(stale) > self._most_stale:
            row, theta = 0, self._refill(alpha, beta, active)
        else:
            for arm in stale:
                theta[row:, arm] = self._rng.beta(alpha.item(arm), beta.item(arm), left)
        stale.clear()
        self._row = row + 1
        return int(theta[row].argmax())

    def _refill(self, alpha: Floats, beta: Floats, active: Indices) -> Floats:
        a, b = alpha[active], beta[active]
        self._most_stale = 8 + len(active) // 16
        # Below 0.5, θ rounds to 0 or 1 often enough to tie. A block of one row is never patched,
        # so it can hold logits.
        ties = np.minimum(a, b).min() < 0.5
        rows = 1 if ties else min(max(8192 // len(active), 1), 32)
        self._theta = np.full((rows, len(alpha)), -np.inf)
        self._theta[:, active] = (
            draw_logits(a, b, 1, self._rng) if ties else self._rng.beta(a, b, (rows, len(a)))
        )
        return self._theta
