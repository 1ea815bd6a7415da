"""Pre-training as a whole: the settings, the starting weights, the run and its readout."""
