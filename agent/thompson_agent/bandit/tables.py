"""Tables from which the probabilities among any subset of the arms follow by matrix products.

Both tables rest on one fact. The integrals need a product over the subset's arms at every node of
a grid, and the logarithm of that product is a sum of rows that were computed once.
"""

from typing import NamedTuple

import numpy as np

from thompson_agent.bandit.quadrature import NEGLIGIBLE
from thompson_agent.core.arrays import Flags, Floats, Indices

_LEAST_LOG = -200.0
"""Logarithms are raised to this, because arithmetic that underflows is slow."""
_FEW_ROWS = 24


class Tabulation(NamedTuple):
    """Independent posteriors on one grid, which integrates each of them from its start upwards."""

    arms: Indices
    """[row]: the arms that reach the grid, in rising order. The others lie wholly below it."""
    values: Floats
    """[node]: θ there."""
    mass: Floats
    """[row, node]: the probability that the node stands for."""
    cdf: Floats
    """[row, node]: the distribution function. It is never 0."""


class BestTable:
    """The probability of being best in a subset S: `∫ pdf_i(x)/cdf_i(x) Π_{j∈S} cdf_j(x) dx`."""

    ENTRY_BYTES = 16

    def __init__(self, tabulation: Tabulation) -> None:
        self._arms, self._values, mass, cdf = tabulation
        self._log_cdf, self._hazard = np.log(cdf), mass / cdf
        self.nbytes = cdf.size * self.ENTRY_BYTES

    def best(self, allowed: Flags) -> tuple[Floats, Floats]:
        """[request, arm]: the probability of being best, 0 if not allowed. [request]: E[max θ]."""
        members = allowed[:, self._arms].astype(np.float64)
        all_below = np.exp(np.maximum(members @ self._log_cdf, _LEAST_LOG))
        wins = np.zeros(allowed.shape)
        wins[:, self._arms] = all_below @ self._hazard.T
        wins = np.maximum(wins, NEGLIGIBLE) * allowed
        total = wins.sum(axis=1)
        density = (members @ self._hazard) * all_below
        return wins / total[:, None], density @ self._values / total

    def probabilities(self, allowed: Flags) -> Floats:
        """The first result of `best` for one subset, in as few calls to numpy as possible."""
        logs = allowed[self._arms].astype(np.float64).dot(self._log_cdf)
        wins = np.zeros(len(allowed))
        wins[self._arms] = self._hazard.dot(np.exp(np.maximum(logs, _LEAST_LOG)))
        wins = np.maximum(wins, NEGLIGIBLE) * allowed
        wins /= wins.sum()
        return wins


class PositionTable:
    """The probability of an arm at a position of a slate of `k` from a subset S.

    Arm i is at position m + 1 when exactly m others exceed it. So its probabilities are the
    coefficients of the polynomial `∫ pdf_i(x) Π_{j∈S, j≠i} (cdf_j(x) + (1 − cdf_j(x)) z) dx`. The
    table evaluates that at a few points z on a small circle, and a discrete Fourier transform
    recovers the first k coefficients. Points come in conjugate pairs, so half are left out.

    With n points and radius r, later coefficients leak into the result by at most rⁿ, and rounding
    errors grow by at most 1/rᵏ. The radius balances the two, which keeps both below 1e-7.
    """

    def __init__(self, tabulation: Tabulation, k: int) -> None:
        self._arms, _, mass, cdf = tabulation
        pairs = self._pairs(k)
        radius = 1e-15 ** (1 / (2 * pairs + k))
        points = radius * np.exp(1j * np.pi * (np.arange(pairs) + 0.5) / pairs)
        self._transform = points ** -np.arange(k)[:, None] / pairs
        # These arrays are [row, point, node].
        factors = cdf[:, None] + (1 - cdf[:, None]) * points[:, None]
        squares = factors.real**2 + factors.imag**2
        # Side by side, the two parts of the logarithm take a real matrix product.
        logs = np.stack([np.log(squares) / 2, np.angle(factors)], axis=-1)
        self._logs = logs.reshape(len(cdf), -1)
        self._all_logs = self._logs.sum(axis=0, keepdims=True)
        # This is the conjugate of mass / factors, because `vecdot` conjugates it again.
        self._own = factors * (mass[:, None] / squares)
        self.nbytes = cdf.size * self.entry_bytes(k)

    @staticmethod
    def _pairs(k: int) -> int:
        return k // 2 + 1

    @classmethod
    def entry_bytes(cls, k: int) -> int:
        return 32 * cls._pairs(k)

    def probabilities(self, allowed: Flags, slates: Indices) -> Floats:
        """[request, position]: the probability of the slate's arm there. It is never 0."""
        # A run of requests with the same subset shares one product.
        is_new = np.ones(len(allowed), bool)
        is_new[1:] = (allowed[1:] != allowed[:-1]).any(axis=1)
        logs = self._sum_logs(allowed[is_new][:, self._arms])
        np.maximum(logs[:, ::2], _LEAST_LOG, out=logs[:, ::2])
        products = np.exp(logs.view(np.complex128)).reshape(-1, *self._own.shape[1:])

        rows = np.minimum(self._arms.searchsorted(slates), len(self._arms) - 1)
        values = np.empty((len(slates), *self._transform.shape), np.complex128)
        for request, subset in enumerate((is_new.cumsum() - 1).tolist()):
            np.vecdot(self._own[rows[request]], products[subset], out=values[request])
        found = (values * self._transform).real.sum(axis=2) * (self._arms[rows] == slates)
        probabilities: Floats = np.minimum(np.maximum(found, NEGLIGIBLE), 1.0)
        return probabilities

    def _sum_logs(self, members: Flags) -> Floats:
        # One subset alone cannot repay reading the whole table, if it leaves out only a few rows.
        if len(members) == 1 and len(left_out := (~members[0]).nonzero()[0]) <= _FEW_ROWS:
            logs: Floats = self._all_logs - self._logs[left_out].sum(axis=0)
        else:
            logs = members.astype(np.float64) @ self._logs
        return logs
