"""One grid on which many Beta posteriors can be integrated together.

Everything happens on the logit scale, where every Beta density is smooth and log-concave, and
where 1e-300 and 1 − 1e-300 are equally easy to tell from their neighbours. The grid is a row of
Gauss–Legendre panels. Each posterior asks for panel edges that suit its own width, so one with a
billion observations and one with none are both resolved.
"""

import numpy as np
from numpy.polynomial import legendre
from scipy.special import expit, gammaln, log_expit

from thompson_agent.bandit.arrays import Floats

NEGLIGIBLE = 1e-15
"""The probability given to what lies beyond the grid's reach, so that nothing gets 0."""

ENDS = np.array([-7.0, 7.0])
"""A posterior is followed until its density is that of a normal at 7 standard deviations."""
LEVELS = np.array([-7.0, -5.2, -3.4, -1.6, 0.0, 1.5, 2.8, 4.0, 5.4, 7.0])
"""Where a posterior asks for edges: closest where the largest of many draws falls."""

_ORDER = 10
_NODES, _WEIGHTS = legendre.leggauss(_ORDER)
# Takes a panel's masses at the nodes to the integral from its left edge up to each node.
_RUNNING = (
    legendre.legval(_NODES, legendre.legint(np.eye(_ORDER), lbnd=-1)).T
    @ np.linalg.inv(legendre.legvander(_NODES, _ORDER - 1))
    / _WEIGHTS
).T.copy()
_ONES = np.ones(_ORDER)


def landmarks(alpha: Floats, beta: Floats, levels: Floats) -> Floats:
    """[level, arm]: about the logit where the density is exp(−level²/2) of its peak.

    A negative level is left of the peak. The error is always outwards.
    """
    level = levels[:, None]
    rising = level > 0
    # The logit is log(X/Y) for two Gamma variables: one grows and the other shrinks.
    grows, shrinks = np.where(rising, alpha, beta), np.where(rising, beta, alpha)
    step = np.abs(level) / np.sqrt(alpha + beta)
    ratio = np.sqrt(shrinks / grows)
    up, down = step * ratio, step / ratio
    guess = np.log1p(up + up * up / 2) + down + down * down / 2
    # One Newton step on a convex function lands at or beyond the root.
    fall, slope = _fall(grows, shrinks, guess)
    distance = guess + (level * level / 2 - fall) / np.maximum(slope, 1e-300)
    logits: Floats = np.log(alpha / beta) + np.sign(level) * distance
    return logits


def _fall(grows: Floats, shrinks: Floats, distance: Floats) -> tuple[Floats, Floats]:
    """How far the log density has fallen at a distance from its peak, and how steeply."""
    total = grows + shrinks
    # Past the cap the fall is a straight line, and the exponential would overflow.
    near = np.minimum(distance, 300.0)
    # Expanding around the smaller parameter avoids subtracting two huge numbers.
    least = np.minimum(grows, shrinks)
    signed = np.where(grows < shrinks, near, -near)
    change = least / total * np.expm1(signed)
    fall = total * np.log1p(change) - least * signed + shrinks * (distance - near)
    return fall, (total - least) * np.abs(change) / (1 + change)


def _log_peak(alpha: Floats, beta: Floats) -> Floats:
    """The log density at the peak, by Stirling's series: `betaln` cancels badly at large counts."""
    counts = np.array([alpha, beta, alpha + beta])
    logs = np.log(counts)
    rest = np.where(
        counts < 1000,
        gammaln(counts) - counts * (logs - 1),
        (np.log(2 * np.pi) - logs) / 2 + 1 / (12 * counts),
    )
    peak: Floats = rest[2] - rest[0] - rest[1]
    return peak


class Grid:
    """Panels from the logit `start` upwards that resolve every posterior with these landmarks."""

    def __init__(self, start: float, marks: Floats) -> None:
        self.start = start
        edges = _shared_edges(marks - start)
        self._left = edges[:-1]
        half = (edges[1:] - self._left)[:, None] / 2
        offsets = (self._left[:, None] + half * (1 + _NODES)).ravel()
        logits = start + offsets
        self.theta: Floats = expit(logits)
        """The nodes, as means."""
        # log θ and log(1 − θ) relative to the start. Narrow posteriors lie close to it, and
        # multiply these by huge counts, so there they must be exact to the last digit.
        close = offsets < 1
        growth = np.expm1(np.minimum(offsets, 1))
        self._terms = np.ones((4, len(offsets)))
        self._terms[0] = np.where(
            close, np.log1p(expit(-logits) * growth), log_expit(logits) - log_expit(start)
        )
        self._terms[1] = np.where(
            close, -np.log1p(expit(start) * growth), log_expit(-logits) - log_expit(-start)
        )
        self._terms[2] = np.log(half * _WEIGHTS).ravel()

    def tabulate(self, alpha: Floats, beta: Floats, stop: float = np.inf) -> tuple[Floats, Floats]:
        """[arm, node]: the mass that each node stands for, and the cdf there.

        Panels beyond the logit `stop` are left out; these posteriors must have ended by then.
        """
        arms, panels = len(alpha), max(int(self._left.searchsorted(stop - self.start)), 1)
        distance = self.start - np.log(alpha / beta)
        rising = distance > 0
        fall, slope = _fall(
            np.where(rising, alpha, beta), np.where(rising, beta, alpha), np.abs(distance)
        )
        log_start = _log_peak(alpha, beta) - fall
        factors = np.array([alpha, beta, np.ones(arms), log_start])
        mass = factors.T @ self._terms[:, : panels * _ORDER]
        # Underflow is slow, and a mass of 0 would leave a cdf of 0 to divide by.
        np.exp(np.maximum(mass, -80.0, out=mass), out=mass)

        by_panel = mass.reshape(-1, _ORDER)
        totals = (by_panel @ _ONES).reshape(arms, panels)
        before = np.zeros((arms, panels + 1))
        np.cumsum(totals, axis=1, out=before[:, 1:])
        # What lies left of the grid is the rest of 1, unless that is too small to subtract
        # well. Then the start is far down the left tail, where Mills's ratio is accurate.
        rest = 1 - before[:, -1]
        curvature = (alpha + beta) * (expit(self.start) * expit(-self.start))
        tail = np.exp(log_start) * slope / (slope * slope + curvature + 1e-300)
        before += np.where(rest < 1e-5, tail, rest)[:, None]

        cdf = by_panel @ _RUNNING
        cdf += before[:, :-1].reshape(-1, 1)
        return mass, np.clip(cdf, 1e-40, 1.0, out=cdf).reshape(arms, -1)


def _shared_edges(marks: Floats) -> Floats:
    """Edges from 0 up. Rounding each to a power of two near its spacing lets arms share them."""
    gaps = np.abs(marks[1:] - marks[:-1])
    spacing = np.concatenate([gaps[:1], np.minimum(gaps[1:], gaps[:-1]), gaps[-1:]])
    unit = np.ldexp(0.5, np.frexp(spacing)[1])
    edges: Floats = np.ceil(marks / unit) * unit
    edges = np.sort(np.append(edges[edges > 0], 0.0))
    return edges[np.append(True, edges[1:] > edges[:-1])]
