"""One grid on which many Beta posteriors can be integrated together.

Everything happens on the logit scale, where every Beta density is smooth and log-concave, and
where 1e-300 and 1 − 1e-300 are equally easy to tell from their neighbours. The grid is a row of
Gauss–Legendre panels. Each posterior asks for panel edges that suit its own width, so one with a
billion observations and one with none are both resolved.
"""

import numpy as np
from numpy.polynomial import legendre
from scipy.special import betainc, betaln, expit, gammaln, log_expit

from thompson_agent.core.arrays import Floats

NEGLIGIBLE = 1e-15
"""The probability given to what lies outside the grid, so that nothing gets 0."""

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
_ZERO = np.zeros(1)
_SHARES, _HALF_WEIGHTS = (1 + _NODES) / 2, _WEIGHTS / 2
_BEND = np.array([-16.0, -8.0, -3.0, 0.0, 3.0, 8.0, 16.0])
"""Edges where θ turns from 0 to 1, which the wide panels of a tiny prior would step over."""
_PLAIN_COUNT = 1e8
"""Up to this count the textbook formulas keep enough digits, and take half the time."""


def landmarks(alpha: Floats, beta: Floats, levels: Floats) -> Floats:
    """[level, arm]: about the logit where the density is exp(−level²/2) of its peak.

    A negative level is left of the peak.
    """
    level = levels[:, None]
    rising = level > 0
    # The logit is log(X/Y) for two Gamma variables: one grows and the other shrinks.
    odds = alpha / beta
    step, root = np.abs(level) / np.sqrt(alpha + beta), np.sqrt(odds)
    of_x, of_y = step / root, step * root
    up, down = np.where(rising, of_x, of_y), np.where(rising, of_y, of_x)
    distance = np.log1p(up + up * up / 2) + down + down * down / 2
    if np.minimum(alpha, beta).min() < 1:
        # The guess can fall far short here. A Newton step on a convex function lands beyond.
        grows, shrinks = np.where(rising, alpha, beta), np.where(rising, beta, alpha)
        fall, slope = _fall(grows, shrinks, distance)
        distance += (level * level / 2 - fall) / np.maximum(slope, 1e-300)
    return np.log(odds) + np.sign(level) * distance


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
    """Panels from the logit `start` upwards that resolve every posterior of a set.

    `wanted` holds their `landmarks`, and `heaviest` is the largest alpha + beta among them.
    """

    def __init__(self, start: float, wanted: Floats, heaviest: float) -> None:
        self.start = start
        self._plain = heaviest < _PLAIN_COUNT and -600 < start < 18
        edges = _shared_edges(wanted - start)
        if (wanted[-1] - wanted[0]).max() > 100:
            edges = np.union1d(edges, (_BEND - start).clip(0, edges[-1]))
        self._left = edges[:-1]
        width = (edges[1:] - self._left)[:, None]
        offsets = (self._left[:, None] + width * _SHARES).ravel()
        logits = start + offsets
        self.theta: Floats = expit(logits)
        """The nodes, as means."""
        # A log mass is alpha, beta, 1 and a constant of the posterior, times these four rows.
        self._terms = np.empty((4, len(offsets)))
        if self._plain:
            log_expit(logits, out=self._terms[0])
            np.subtract(self._terms[0], logits, out=self._terms[1])
        else:
            self._terms[:2] = _logs_from_start(start, offsets)
        np.log((width * _HALF_WEIGHTS).ravel(), out=self._terms[2])
        self._terms[3] = 1

    def tabulate(self, alpha: Floats, beta: Floats, stop: float = np.inf) -> tuple[Floats, Floats]:
        """[arm, node]: the mass that each node stands for, and the cdf there.

        Panels beyond the logit `stop` are left out; these posteriors must have ended by then.
        """
        arms, panels = len(alpha), max(int(self._left.searchsorted(stop - self.start)), 1)
        factors = np.empty((4, arms))
        factors[0], factors[1], factors[2] = alpha, beta, 1
        if self._plain:
            factors[3] = -betaln(alpha, beta)
        else:
            factors[3], tail = _at_start(alpha, beta, self.start)
        mass = factors.T @ self._terms[:, : panels * _ORDER]
        # Underflow is slow, and a mass of 0 would leave a cdf of 0 to divide by.
        np.exp(np.maximum(mass, -80.0, out=mass), out=mass)

        by_panel = mass.reshape(-1, _ORDER)
        before = np.zeros((arms, panels + 1))
        np.add.accumulate((by_panel @ _ONES).reshape(arms, panels), axis=1, out=before[:, 1:])
        # What lies left of the grid is the rest of 1, unless that is too small to subtract well.
        if self._plain:
            rest = betainc(alpha, beta, expit(self.start))
        else:
            rest = np.where(before[:, -1] > 1 - 1e-5, tail, 1 - before[:, -1])

        cdf = by_panel @ _RUNNING
        cdf += (before[:, :-1] + rest[:, None]).reshape(-1, 1)
        return mass, cdf.clip(1e-40, 1.0, out=cdf).reshape(arms, -1)


def shared_grid(
    alpha: Floats, beta: Floats, start: float, levels: Floats, most_entries: int
) -> Grid | None:
    """One grid for these posteriors, unless it would lose digits or exceed so many arms × nodes."""
    heaviest = (alpha + beta).max()
    # Rounding errors grow with the count, times the distance from the start of the grid.
    if heaviest * max(abs(start), 10) >= 1e12:
        return None
    grid = Grid(start, landmarks(alpha, beta, levels), heaviest)
    return grid if len(alpha) * len(grid.theta) <= most_entries else None


def _logs_from_start(start: float, offsets: Floats) -> tuple[Floats, Floats]:
    """log θ and log(1 − θ), less their values at the start.

    Narrow posteriors lie close to it and multiply these by huge counts, so there they must be
    exact to the last digit.
    """
    logits, close = start + offsets, offsets < 1
    growth = np.expm1(np.minimum(offsets, 1))
    return (
        np.where(close, np.log1p(expit(-logits) * growth), log_expit(logits) - log_expit(start)),
        np.where(close, -np.log1p(expit(start) * growth), log_expit(-logits) - log_expit(-start)),
    )


def _at_start(alpha: Floats, beta: Floats, start: float) -> tuple[Floats, Floats]:
    """The log density at the start, and the cdf there if that is far down the left tail."""
    distance = start - np.log(alpha / beta)
    rising = distance > 0
    fall, slope = _fall(
        np.where(rising, alpha, beta), np.where(rising, beta, alpha), np.abs(distance)
    )
    log_density = _log_peak(alpha, beta) - fall
    curvature = (alpha + beta) * (expit(start) * expit(-start))
    # Mills's ratio.
    return log_density, np.exp(log_density) * slope / (slope * slope + curvature + 1e-300)


def _shared_edges(wanted: Floats) -> Floats:
    """Edges from 0 up. Rounding each to a power of two near its spacing lets arms share them."""
    gaps = np.abs(wanted[1:] - wanted[:-1])
    spacing = np.concatenate([gaps[:1], np.minimum(gaps[1:], gaps[:-1]), gaps[-1:]])
    unit = np.ldexp(0.5, np.frexp(spacing)[1])
    edges = np.concatenate([_ZERO, (np.ceil(wanted / unit) * unit).ravel()])
    edges.sort()
    upper = edges[1:]
    return np.concatenate([_ZERO, upper[upper > np.maximum(edges[:-1], 0)]])
