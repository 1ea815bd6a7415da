"""The one training loop, with its state, step, devices, checkpoints and logs."""
