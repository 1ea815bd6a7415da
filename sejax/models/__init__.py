"""Networks, in flax.linen and NHWC. Nothing is imported here, so `architectures` needs no JAX."""
