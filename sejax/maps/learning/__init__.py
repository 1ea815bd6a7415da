"""Learning a map from labelled pixels, and measuring how accurate it is."""
