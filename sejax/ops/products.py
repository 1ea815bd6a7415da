"""Products with a transposed side. Eigen reads that side slowly, so it should be the smaller."""

from jax import Array, lax


def transposed_times(a: Array, b: Array) -> Array:
    """`a.T @ b`, for plain matrices: with more axes, XLA would store the transpose."""
    return a.T @ b if a.size <= b.size else lax.optimization_barrier(b.T @ a).T


def times_transposed(a: Array, b: Array) -> Array:
    """`a @ b.mT`. Swapping the sides costs a transposed result, so it takes a far smaller `a`."""
    return a @ b.mT if 3 * a.size > b.size else lax.optimization_barrier(b @ a.mT).mT
