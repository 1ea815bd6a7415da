"""Maxima: ReLU, and pooling that is native on accelerators and strided slices on the CPU."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def relu(x: Array) -> Array:
    """ReLU as a selection: XLA's `maximum` is several times slower on the CPU. Keeps NaN."""
    return jnp.where(x <= 0, 0, x)


def _native(x: Array) -> Array:
    padding = ((0, 0), (1, 1), (1, 1), (0, 0))
    return lax.reduce_window(x, -jnp.inf, lax.max, (1, 3, 3, 1), (1, 2, 2, 1), padding)


def _forward(x: Array, h: int, w: int) -> tuple[Array, Array]:
    """The maxima, and which of its nine taps each came from: the first on a tie, as in torch."""
    x = jnp.pad(x, ((0, 0), (1, 1), (1, 1), (0, 0)), constant_values=-jnp.inf)
    n, _, _, c = x.shape
    taps = [
        lax.slice(x, (0, i, j, 0), (n, i + h, j + w, c), (1, 2, 2, 1)) for i, j in np.ndindex(3, 3)
    ]
    y = functools.reduce(lambda a, b: jnp.where((b > a) | jnp.isnan(b), b, a), taps)
    source = jnp.full(y.shape, 8.0)
    for k in reversed(range(8)):
        source = jnp.where(taps[k] == y, k, source)
    return y, source


def _backward(h: int, w: int, source: Array, dy: Array) -> tuple[Array]:
    n, rows, cols, c = dy.shape
    dy, source = (jnp.pad(a, ((0, 0), (0, 1), (0, 1), (0, 0))) for a in (dy, source))

    def share(i: int, j: int) -> Array:
        # A window's first tap lies on the last pixel of the window before.
        window = np.s_[:, int(i == 0) : rows + (i == 0), int(j == 0) : cols + (j == 0)]
        return jnp.where(source[window] == 3 * i + j, dy[window], 0)

    taps = ((1,), (0, 2))  # Those that read even pixels, and those that read odd ones.
    phases = [[sum(share(i, j) for i in r for j in s) for s in taps] for r in taps]
    dx = jnp.stack([jnp.concatenate(row, -1) for row in phases], 2)
    return (dx.reshape(n, 2 * rows, 2 * cols, c)[:, :h, :w],)


@functools.partial(jax.custom_vjp, nondiff_argnums=(1, 2))
def _sliced(x: Array, h: int, w: int) -> Array:
    return _forward(x, h, w)[0]


_sliced.defvjp(_forward, _backward)


def max_pool(x: Array) -> Array:
    """The maximum of `x` [n, h, w, c] over 3x3 windows, with stride 2 and padding 1."""
    return lax.platform_dependent(x, cpu=lambda x: _sliced(x, *x.shape[1:3]), default=_native)
