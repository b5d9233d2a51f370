"""Algebra on the covariance matrices of one run.

Everything is branch-free, free of absolute tolerances, and has finite gradients on singular
input. Small matrices use plain arithmetic, which `entrywise` can take apart; large ones use
ordinary linear algebra.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

T = TypeVar("T")

LARGEST_UNROLLED = 12


def repeat(body: Callable[[T], T], start: T, times: int) -> T:
    """Apply `body` a fixed number of times. Short loops are unrolled."""
    if times > 4:
        return lax.scan(lambda value, _: (body(value), None), start, length=times)[0]
    for _ in range(times):
        start = body(start)
    return start


def symmetric(matrix: Array) -> Array:
    """The upper triangle, mirrored. Entry by entry, the lower one is then never computed."""
    return jnp.where(np.tri(matrix.shape[-1], dtype=bool), matrix.mT, matrix)


def diagonal(matrix: Array) -> Array:
    return jnp.where(np.eye(matrix.shape[-1], dtype=bool), matrix, 0).sum(-1)


def from_diagonal(vector: Array) -> Array:
    return jnp.where(np.eye(vector.shape[-1], dtype=bool), vector[..., None, :], 0)


def identity(size: int, like: Array) -> Array:
    return jnp.asarray(np.eye(size), like.dtype)


def reciprocal(value: Array, valid: Any = None) -> Array:
    """1 / value where it is `valid` (by default: positive), and 0 elsewhere."""
    valid = value > 0 if valid is None else valid
    return jnp.where(valid, 1 / jnp.where(valid, value, 1), 0)


def root(value: Array) -> Array:
    """The square root, with value and slope 0 at and below 0."""
    return jnp.where(value > 0, jnp.sqrt(jnp.where(value > 0, value, 1)), 0)


def restrict(matrix: Array, present: Array, fill: float = 0.0) -> Array:
    """Replace the rows and columns that are not `present` by those of `fill` times the identity."""
    return jnp.where(present[:, None] & present, matrix, fill * identity(len(present), matrix))


def embed(block: Array, rows: slice, size: int) -> Array:
    """A vector or square matrix placed at `rows` of a larger one that is otherwise zero."""
    select = identity(size, block)[:, rows]
    return select @ block if block.ndim == 1 else select @ block @ select.T


def _over_columns(size: int, body: Callable[[Any, T], T], start: T) -> T:
    if size > LARGEST_UNROLLED:
        return lax.fori_loop(0, size, body, start)
    for column in range(size):
        start = body(column, start)
    return start


@jax.jit
def _eliminate(matrix: Array) -> tuple[Array, Array, Array]:
    """L, d and W = L^-1 of `ldl`.

    Pivot j is the variance of a combination of components, whose weights are row j of W. It
    counts as zero if rounding the entries in that combination could account for it.
    """
    size = len(matrix)
    index = jnp.arange(size)
    rounding = 2 * size * jnp.finfo(matrix.dtype).eps * diagonal(matrix)

    def eliminate(j: Any, carried: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        rest, lower, pivots, whiten = carried
        valid = ~(rest[j, j] <= (whiten[j] * rounding * whiten[j]).sum())  # lets a NaN through
        column = jnp.where(index > j, rest[j] * reciprocal(rest[j, j], valid), 0)
        return (
            rest - column[:, None] * rest[j],
            jnp.where((index == j) & (index[:, None] > j), column[:, None], lower),
            jnp.where((index == j) & valid, rest[j, j], pivots),
            whiten - column[:, None] * whiten[j],
        )

    unit = identity(size, matrix)
    return _over_columns(size, eliminate, (matrix, unit, jnp.zeros_like(rounding), unit))[1:]


def ldl(matrix: Array) -> tuple[Array, Array]:
    """Unit lower triangular L and d >= 0 with L diag(d) L' equal to a semi-definite matrix.

    As many entries of d are positive as the matrix has rank.
    """
    return _eliminate(matrix)[:2]


@jax.jit
def triangularise(rows: Array, weights: Array) -> tuple[Array, Array]:
    """`ldl` of rows diag(weights) rows', without forming it: weighted Gram-Schmidt."""
    size = len(rows)
    index = jnp.arange(size)

    def project(j: Any, carried: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rest, lower, pivots = carried
        products = rest @ (weights * rest[j])
        # A true division, so that equal rows cancel exactly.
        ratios = products / jnp.where(products[j] > 0, products[j], 1)
        column = jnp.where(index > j, ratios, 0)
        return (
            rest - column[:, None] * rest[j],
            jnp.where((index == j) & (index[:, None] > j), column[:, None], lower),
            jnp.where(index == j, products[j], pivots),
        )

    return _over_columns(size, project, (rows, identity(size, rows), jnp.zeros(size, rows.dtype)))[1:]


@jax.jit
def solve_unit_lower(lower: Array, right: Array) -> Array:
    """L^-1 right, for a unit lower triangular L and a vector or matrix."""
    if len(lower) > LARGEST_UNROLLED:
        return jax.scipy.linalg.solve_triangular(lower, right, lower=True, unit_diagonal=True)
    rows: list[Array] = []
    for i in range(len(lower)):
        rows.append(right[i] - sum(lower[i, j] * row for j, row in enumerate(rows)))
    return jnp.stack(rows)


def whitener(matrix: Array) -> tuple[Array, Array]:
    """W and d with W matrix W' = diag(d), for a semi-definite matrix."""
    _, pivots, whiten = _eliminate(matrix)
    return whiten, pivots


def generalised_inverse(matrix: Array) -> Array:
    """The inverse of a semi-definite matrix on its range. Unlike the pseudo-inverse it follows units."""
    whiten, pivots = whitener(matrix)
    return symmetric((whiten.T * reciprocal(pivots)) @ whiten)


def solve(matrix: Array, vector: Array) -> Array:
    """`generalised_inverse(matrix) @ vector`, without forming the inverse."""
    whiten, pivots = whitener(matrix)
    return (reciprocal(pivots) * (whiten @ vector)) @ whiten


def mahalanobis(vector: Array, matrix: Array) -> tuple[Array, Array]:
    """The squared length of a vector in the metric of a semi-definite matrix, and that matrix's rank."""
    whiten, pivots = whitener(matrix)
    return reciprocal(pivots, pivots != 0) @ (whiten @ vector) ** 2, (pivots != 0).sum(dtype=matrix.dtype)


def square_root(matrix: Array) -> Array:
    """Lower triangular F with F F' equal to a semi-definite matrix."""
    lower, pivots = ldl(matrix)
    return lower * root(pivots)


@jax.jit
def inverse(matrix: Array, present: Array) -> tuple[Array, Array]:
    """The inverse of the `present` block of a definite matrix, padded with zeros, and its pivots.

    The product of the pivots is the block's determinant.
    """
    size = len(matrix)
    matrix = restrict(matrix, present, 1.0)
    if size > LARGEST_UNROLLED:
        factor = jnp.linalg.cholesky(matrix)
        whiten = jax.scipy.linalg.solve_triangular(factor, identity(size, matrix), lower=True)
        return restrict(whiten.T @ whiten, present), diagonal(factor) ** 2
    # The sweep operator: one division a column. It leaves minus the inverse.
    index, pivots = np.arange(size), []
    for j in range(size):
        pivots.append(matrix[j, j])
        scale = 1 / matrix[j, j]
        row = jnp.where(index == j, -scale, matrix[j] * scale)
        rest = jnp.where(index == j, row[:, None], matrix - matrix[j][:, None] * row)
        matrix = symmetric(jnp.where(index[:, None] == j, row, rest))
    return restrict(-matrix, present), jnp.stack(pivots)
