"""Products with a transposed side. Eigen reads that side slowly, so it should be the smaller."""

from jax import Array, lax


def transposed_times(a: Array, b: Array) -> Array:
    """`a.T @ b`, for plain matrices: with more axes, XLA would store the transpose."""
    swap = b.shape[1] < a.shape[1] < len(a)  # With few rows, transposing the result costs more.
    return lax.optimization_barrier(b.T @ a).T if swap else a.T @ b


def times_transposed(a: Array, b: Array) -> Array:
    """`a @ b.mT`. Swapping the sides costs a transposed result, so it takes a far smaller `a`."""
    return a @ b.mT if 3 * a.size > b.size else lax.optimization_barrier(b @ a.mT).mT
