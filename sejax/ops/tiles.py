"""Winograd's F(4, 3) for large maps, where transforms are cheapest as sums of slices."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sejax.ops.toom_cook import tile_matrices

_INPUTS, _TAPS, _OUTPUTS = (m.astype(np.float32) for m in tile_matrices(4, 3))


def _mix(matrix: np.ndarray, parts: Iterable[Array]) -> list[Array]:
    """`matrix @ parts`, skipping the zeros and ones."""
    parts, mixed = list(parts), []
    for row in matrix:
        terms = [p if c == 1 else c * p for c, p in zip(row, parts, strict=True) if c]
        mixed.append(sum(terms[1:], terms[0]))
    return mixed


def _pad(x: Array, halo: int) -> Array:
    """Pads to whole tiles, and by `halo` on every side."""
    return jnp.pad(x, [(0, 0), *((halo, halo + -size % 4) for size in x.shape[1:3]), (0, 0)])


def _split(x: Array, axis: int) -> Array:
    """Transforms overlapping tiles along `axis`; the six products become a new first axis."""
    span = x.shape[axis] - 5
    return jnp.stack(_mix(_INPUTS, (lax.slice_in_dim(x, i, i + span, 4, axis) for i in range(6))))


def _overlap_add(v: Array, axis: int) -> Array:
    """The transpose of `_split`, less the halo. `axis` counts the tiles in each of `v`'s parts."""
    d = _mix(_INPUTS.T, v)

    def shift(x: Array, by: int) -> Array:
        return lax.pad(x, 0.0, [(by, -by, 0) if i == axis else (0, 0, 0) for i in range(x.ndim)])

    return jnp.stack([d[1] + shift(d[5], 1), d[2], d[3], d[4] + shift(d[0], -1)], axis + 1)


def _untile(y: Array, h: int, w: int) -> Array:
    n, rows, _, cols, _, c = y.shape
    return y.reshape(n, 4 * rows, 4 * cols, c)[:, :h, :w]


def _forward(x: Array, kernel: Array) -> tuple[Array, tuple[Array, Array]]:
    v = _split(_split(_pad(x, 1), 2), 2)  # [6, 6, n, rows, cols, c]
    u = jnp.tensordot(np.kron(_TAPS, _TAPS).reshape(6, 6, 3, 3), kernel, 2)
    m = lax.dot_general(v, u, (((5,), (2,)), ((0, 1), (0, 1))))
    y = jnp.stack(_mix(_OUTPUTS.T, jnp.stack(_mix(_OUTPUTS.T, m), 3)), 4)
    return _untile(y, *x.shape[1:3]), (v, u)


def _backward(saved: tuple[Array, Array], dy: Array) -> tuple[Array, Array]:
    v, u = saved
    n, rows, cols = v.shape[2:5]
    dm = lax.optimization_barrier(_pad(dy, 0)).reshape(n, rows, 4, cols, 4, -1)
    dm = jnp.stack(_mix(_OUTPUTS, (dm[:, :, :, :, i] for i in range(4))))
    dm = jnp.stack(_mix(_OUTPUTS, (dm[:, :, :, i] for i in range(4))))
    dv = lax.dot_general(dm, u, (((5,), (3,)), ((0, 1), (0, 1))))
    du = lax.dot_general(v, dm, (((2, 3, 4), (2, 3, 4)), ((0, 1), (0, 1))))
    dk = jnp.tensordot(np.kron(_TAPS, _TAPS).T.reshape(3, 3, 6, 6), du, 2)
    return _untile(_overlap_add(_overlap_add(dv, 2), 3), *dy.shape[1:3]), dk


@jax.custom_vjp
def conv(x: Array, kernel: Array) -> Array:
    """A 3x3 convolution with stride 1 and padding 1."""
    return _forward(x, kernel)[0]


conv.defvjp(_forward, _backward)
