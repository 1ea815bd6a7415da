"""Scores of predictions and embeddings, in NumPy."""
