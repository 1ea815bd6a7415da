"""Winograd's F(4, 3) for large maps, where transforms are cheapest as sums of slices."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sejax.ops.shifts import window
from sejax.ops.toom_cook import tile_matrices

_INPUTS, _TAPS, _OUTPUTS = (m.astype(np.float32) for m in tile_matrices(4, 3))


def _mix(matrix: np.ndarray, parts: Iterable[Array]) -> list[Array]:
    """`matrix @ parts`, skipping the zeros and ones."""
    parts, mixed = list(parts), []
    for row in matrix:
        terms = [p if c == 1 else c * p for c, p in zip(row, parts, strict=True) if c]
        mixed.append(sum(terms[1:], terms[0]))
    return mixed


def _split(x: Array, axis: int, matrix: np.ndarray, start: int) -> Array:
    """Transforms the tiles along `axis`, the first at `start`. The products become a first axis."""
    tiles = -(-x.shape[axis] // 4)
    parts = (window(x, {axis: (start + i, tiles, 4)}) for i in range(matrix.shape[1]))
    return lax.optimization_barrier(jnp.stack(_mix(matrix, parts)))


def _spread(x: Array, matrix: np.ndarray, start: int) -> Array:
    """Maps [n, h, w, c] to [6, 6, n, rows, cols, c]."""
    return _split(_split(x, 2, matrix, start), 2, matrix, start)


def _overlap_add(v: Array, axis: int) -> Array:
    """The transpose of the inputs' `_split`. `axis` counts the tiles in each of `v`'s parts."""
    d, tiles = _mix(_INPUTS.T, v), v.shape[axis + 1]
    above, below = window(d[5], {axis: (-1, tiles, 1)}), window(d[0], {axis: (1, tiles, 1)})
    return jnp.stack([d[1] + above, d[2], d[3], d[4] + below], axis + 1)


def _untile(y: Array, h: int, w: int) -> Array:
    n, rows, _, cols, _, c = y.shape
    # Without the barrier, XLA would compute the stacked parts again for any sum that follows.
    return lax.optimization_barrier(y.reshape(n, 4 * rows, 4 * cols, c))[:, :h, :w]


def _forward(x: Array, kernel: Array) -> tuple[Array, tuple[Array, Array]]:
    v = _spread(x, _INPUTS, -1)
    u = jnp.tensordot(np.kron(_TAPS, _TAPS).reshape(6, 6, 3, 3), kernel, 2)
    m = lax.dot_general(v, u, (((5,), (2,)), ((0, 1), (0, 1))))
    y = jnp.stack(_mix(_OUTPUTS.T, jnp.stack(_mix(_OUTPUTS.T, m), 3)), 4)
    return _untile(y, *x.shape[1:3]), (v, u)


def _backward(saved: tuple[Array, Array], dy: Array) -> tuple[Array, Array]:
    v, u = saved
    dm = _spread(lax.optimization_barrier(dy), _OUTPUTS, 0)
    dv = lax.dot_general(dm, u, (((5,), (3,)), ((0, 1), (0, 1))))
    du = lax.dot_general(v, dm, (((2, 3, 4), (2, 3, 4)), ((0, 1), (0, 1))))
    dk = jnp.tensordot(np.kron(_TAPS, _TAPS).T.reshape(3, 3, 6, 6), du, 2)
    return _untile(_overlap_add(_overlap_add(dv, 2), 3), *dy.shape[1:3]), dk


@jax.custom_vjp
def conv(x: Array, kernel: Array) -> Array:
    """A 3x3 convolution with stride 1 and padding 1."""
    return _forward(x, kernel)[0]


conv.defvjp(_forward, _backward)
