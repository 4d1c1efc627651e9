"""The hierarchical Gaussian model of the arms' weights.

Arm a has the weights θ_a = Wᵀz_a + u_a. Its features z_a, which begin with a 1, give it what arms
of its kind share, and u_a is its own. The priors u_a ~ N(0, Λ) and W ~ N(0, Ω) are diagonal. The
data come as a quadratic log likelihood, −½ θᵀA_aθ + b_aᵀθ.

Each feature's prior variances are learned as in MacKay, "Bayesian interpolation" (1992). A feature
that tells nothing is shrunk to nothing, and then costs no exploration.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from thompson_agent.core.arrays import Floats, Indices

_LEAST_VARIANCE, _MOST_VARIANCE = 1e-4, 25.0
_LEAN = 0.5
"""A group's usual variance counts as this many determined weights. More keeps useless features."""
START = 0.1
"""The prior variance of a feature's weights, before anything is learned."""


class Solution(NamedTuple):
    weights: Floats
    """θ, as [arm, column]."""
    own: Floats
    """u, as [arm, column]."""
    own_certainty: Floats
    """1 − posterior variance / prior variance: how far the data have determined each entry of u."""
    shared: Floats
    """W, as [arm column, column]."""
    shared_certainty: Floats


def solve(
    gram: Floats, moments: Floats, arms: Floats, own: Floats, shared: Floats, start: Floats | None
) -> Solution:
    """The posterior means for A = `gram`, b = `moments`, z = `arms`, Λ = `own` and Ω = `shared`.

    `start` is a guess at W.
    """
    precision, diagonal = 1 / own, np.arange(len(own))
    covariances = _covariances(gram, own)
    alone = (covariances @ moments[:, :, None])[:, :, 0]
    # With u_a integrated out, arm a tells W this much: Λ⁻¹ − Λ⁻¹ C_a Λ⁻¹.
    told = covariances * -np.outer(precision, precision)
    told[:, diagonal, diagonal] += precision
    means, variances = _solve_shared(told, arms.T @ (alone * precision), arms, shared, start)
    expected = arms @ means
    weights = alone + (covariances @ (expected * precision)[:, :, None])[:, :, 0]
    own_certainty = told[:, diagonal, diagonal] * own
    return Solution(weights, weights - expected, own_certainty, means, 1 - variances / shared)


def learned_variances(
    means: Floats, certainty: Floats, groups: Indices, usual: Floats | float
) -> Floats:
    """MacKay's update for the entries of each group, which leans towards their `usual` variance."""
    squares = np.bincount(groups.ravel(), (means**2).ravel())[groups]
    determined = np.bincount(groups.ravel(), certainty.clip(0, 1).ravel())[groups]
    variances: Floats = (squares + _LEAN * usual) / (determined + _LEAN)
    return variances.clip(_LEAST_VARIANCE, _MOST_VARIANCE)


def _covariances(gram: Floats, variances: Floats) -> Floats:
    """C_a = (A_a + Λ⁻¹)⁻¹."""
    prior = np.diag(1 / variances)
    covariances = np.asarray(np.linalg.inv(gram + prior), np.float64)
    shares = covariances.diagonal(axis1=1, axis2=2) / variances
    # A retraction can take a little more from A than its row had added.
    for arm in np.flatnonzero(~((shares > 0) & (shares < 1.001)).all(axis=1)):
        values, vectors = np.linalg.eigh(gram[arm])
        covariances[arm] = np.linalg.inv(vectors * values.clip(0) @ vectors.T + prior)
    return covariances


def _solve_shared(
    told: Floats, moments: Floats, arms: Floats, variances: Floats, start: Floats | None
) -> tuple[Floats, Floats]:
    """The means of W, and its variances with each row of W taken by itself.

    The precision of W, Ω⁻¹ + Σ z_a z_aᵀ ⊗ told_a, is too large to write down. Conjugate gradients
    need only its products, with its diagonal blocks as the preconditioner.
    """
    shape, diagonal = variances.shape, np.arange(variances.shape[1])
    blocks = np.tensordot(arms.T**2, told, 1)
    blocks[:, diagonal, diagonal] += 1 / variances
    inverses = np.asarray(np.linalg.inv(blocks), np.float64)

    def by_blocks(flat: Floats) -> Floats:
        return (inverses @ flat.reshape(*shape, 1)).ravel()

    def product(flat: Floats) -> Floats:
        means = flat.reshape(shape)
        pulled = (told @ (arms @ means)[:, :, None])[:, :, 0]
        return (arms.T @ pulled + means / variances).ravel()

    means = by_blocks(moments)
    if shape[0] > 1:
        size = (variances.size,) * 2
        means, _ = cg(
            LinearOperator(size, product, dtype=float),
            moments.ravel(),
            start.ravel() if start is not None and start.shape == shape else None,
            rtol=1e-4,
            maxiter=60,
            M=LinearOperator(size, by_blocks, dtype=float),
        )
    return means.reshape(shape), inverses[:, diagonal, diagonal]
