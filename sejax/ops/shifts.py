"""Strided and shifted views of an array, which XLA reads in place."""

from collections.abc import Mapping

from jax import Array, lax


def window(x: Array, spans: Mapping[int, tuple[int, int, int]], fill: float = 0.0) -> Array:
    """Takes `(start, count, step)` along each given axis, with `fill` beyond the edges.

    Each window pads only itself, after slicing: a padded array that several shared would be a copy.
    """
    edges = [(0, 0, 0)] * x.ndim
    for axis, (start, count, step) in spans.items():
        before = max(-(start // step), 0)
        x = lax.slice_in_dim(x, min(start + before * step, x.shape[axis]), None, step, axis)
        edges[axis] = (before, count - before - x.shape[axis], 0)
    return lax.pad(x, x.dtype.type(fill), edges)
