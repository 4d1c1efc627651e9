"""Slates: the k largest of one draw, and the probability of an arm at each position."""

import numpy as np
from scipy.special import betainc, expit, ndtr

from thompson_agent.bandit.draws import DRAWS_AT_ONCE, draw_logits
from thompson_agent.bandit.quadrature import ENDS, LEVELS, NEGLIGIBLE, landmarks, shared_grid
from thompson_agent.core.arrays import Floats, Indices

_MOST_ENTRIES = 3_000_000
"""The most arms × nodes × positions that are integrated exactly."""
_NORMAL_FROM = 1e7
"""With this many successes and as many failures, a posterior's logit is taken to be normal."""


def largest(scores: Floats, k: int) -> Indices:
    """[row, k]: the columns of each row's k largest scores, the largest first."""
    rows = np.arange(len(scores))[:, None]
    top = scores.argpartition(-k, axis=1)[:, -k:]
    return top[rows, (-scores[rows, top]).argsort(axis=1)]


class PositionProbabilities:
    """The probability that an arm's θ is the largest of one draw, the second largest, and so on.

    Small problems are integrated, to about 1e-4. Large ones are estimated from draws of the other
    arms, with the arm's own θ integrated exactly, so that an arm that no draw would show still
    gets its true order of magnitude.
    """

    def __init__(self, alpha: Floats, beta: Floats, k: int, seed: int = 0) -> None:
        self._alpha, self._beta = alpha.copy(), beta.copy()
        begins, ends = landmarks(alpha, beta, ENDS)
        start = np.partition(begins, -k)[-k]
        contenders = np.flatnonzero(ends > start)
        self._row = np.full(len(alpha), -1)
        self._row[contenders] = np.arange(len(contenders))
        alpha, beta = alpha[contenders], beta[contenders]

        self._table = _integrate(alpha, beta, k, start)
        if self._table is None:
            # An estimate has its own generator, so that making one never changes a later choice.
            count = int(np.clip(DRAWS_AT_ONCE // len(alpha), 48, 512))
            logits = draw_logits(alpha, beta, count, np.random.default_rng(seed))
            self._ranked = largest(logits, min(k + 1, len(alpha)))
            # Column j holds each draw's j-th largest logit, between two columns of infinities.
            self._bars = np.pad(
                np.take_along_axis(logits, self._ranked, axis=1),
                ((0, 0), (1, 1)),
                constant_values=((0, 0), (np.inf, -np.inf)),
            )

    @property
    def estimated(self) -> bool:
        """Whether the probabilities come from draws."""
        return self._table is None

    @property
    def nbytes(self) -> int:
        per_arm = 3 * self._alpha.nbytes
        return per_arm + (2 * self._bars.nbytes if self._table is None else self._table.nbytes)

    def of(self, arm: int, position: int) -> float:
        """The probability of this arm at this position, counted from 1. Never 0."""
        row = self._row[arm]
        if row < 0:
            return NEGLIGIBLE
        if self._table is None:
            probability = self._estimate(arm, position)
        else:
            probability = self._table[row, position - 1]
        return min(max(float(probability), NEGLIGIBLE), 1.0)

    def _estimate(self, arm: int, position: int) -> float:
        # The arm's θ must fall between two neighbours in the ranking of the others.
        mine = self._ranked[:, :position] == self._row[arm]
        bars = self._bars[:, position - 1 : position + 2]
        upper = np.where(mine[:, :-1].any(axis=1), bars[:, 1], bars[:, 0])
        lower = np.where(mine.any(axis=1), bars[:, 2], bars[:, 1])
        alpha, beta = self._alpha[arm], self._beta[arm]
        over_upper, over_lower = _survival(alpha, beta, np.array([upper, lower]))
        between = over_lower - over_upper
        # A sharp posterior may miss every gap that was drawn. It is asked about a position that
        # it has won all the same, so count one more draw: its best chance in any gap nearby.
        nearby = (
            np.diff(_survival(alpha, beta, self._bars[0])).max()
            if between.max() * 4 > between.sum()
            else between.mean()
        )
        return float((between.sum() + min(nearby, over_lower.max())) / (len(between) + 1))


def _survival(alpha: float, beta: float, logits: Floats) -> Floats:
    """The probability that θ ~ Beta(alpha, beta) is above each logit.

    Unlike the cdf, this keeps the digits of an arm that is far behind.
    """
    if min(alpha, beta) < _NORMAL_FROM:
        return np.asarray(betainc(beta, alpha, expit(-logits)))
    # Near the peak, the time that `betainc` takes grows with the counts.
    return np.asarray(ndtr((np.log(alpha / beta) - logits) / np.sqrt(1 / alpha + 1 / beta)))


def _integrate(alpha: Floats, beta: Floats, k: int, start: float) -> Floats | None:
    """[arm, position]: `∫ pdf_i(x) P(exactly position − 1 others exceed x) dx`, if affordable."""
    arms = len(alpha)
    # Allowing 100 nodes for the grid rules out a large problem before the grid is built.
    if arms * k * 100 > _MOST_ENTRIES:
        return None
    if (grid := shared_grid(alpha, beta, start, LEVELS, _MOST_ENTRIES // k)) is None:
        return None
    mass, cdf = grid.tabulate(alpha, beta)

    # earlier[i, m] is the probability, at each node, that m of the arms before i exceed it.
    earlier = np.zeros((arms, k, len(grid.theta)))
    earlier[0, 0] = 1
    for arm in range(1, arms):
        earlier[arm] = _with_arm(earlier[arm - 1], cdf[arm - 1])
    later = earlier[0]
    ahead = np.add.outer(np.arange(k), np.arange(k)).ravel()
    table = np.empty((arms, k))
    for arm in reversed(range(arms)):
        pairs = (earlier[arm] * mass[arm]) @ later.T
        table[arm] = np.bincount(ahead, pairs.ravel())[:k]
        later = _with_arm(later, cdf[arm])
    return table


def _with_arm(exceeding: Floats, cdf: Floats) -> Floats:
    """The distribution of how many arms exceed each node, with one more arm."""
    result = exceeding * cdf
    result[1:] += exceeding[:-1] * (1 - cdf)
    return result
