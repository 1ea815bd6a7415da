"""Sources → samples → views → batches. Nothing here imports JAX: it runs in data workers."""
