"""How much of a scene each class covers, from a classifier that met the classes in other shares.

This is the expectation-maximisation of Saerens, Latinne and Decaestecker (2002).
"""

import numpy as np

_MOST_ROUNDS, _SETTLED = 200, 1e-5


def estimate_shares(likelihoods: np.ndarray) -> np.ndarray:
    """The shares [k] of the classes that best explain unlabelled samples' `likelihoods` [n, k].

    A likelihood is a predicted probability over the class's share of the training points.
    """
    shares = np.full(likelihoods.shape[1], 1 / likelihoods.shape[1])
    for _ in range(_MOST_ROUNDS):
        joint, before = likelihoods * shares, shares
        shares = np.mean(joint / joint.sum(axis=1, keepdims=True), axis=0)
        if np.abs(shares - before).max() < _SETTLED:
            break
    return shares
