"""Convolution."""

from jax import Array, lax


def conv2d(x: Array, kernel: Array, stride: int = 1, padding: int = 0, dilation: int = 1) -> Array:
    """Correlates `x` [n, h, w, c] with `kernel` [kh, kw, c, f], zero-padded on all four sides."""
    return lax.conv_general_dilated(
        x, kernel, (stride, stride), [(padding, padding)] * 2,
        rhs_dilation=(dilation, dilation), dimension_numbers=("NHWC", "HWIO", "NHWC"),
    )
