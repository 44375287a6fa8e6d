"""The oracle: every path of a short chain, with its probability."""

import itertools

import numpy as np
from scipy.special import logsumexp


class Enumerated:
    """From a `(K,)` start, `(K, K)` or `(T, K, K)` moves and `(T, K)` log-densities."""

    def __init__(self, initial, transition, log_densities):
        length, self.size = log_densities.shape
        t = np.arange(length)
        transition = np.broadcast_to(transition, (length, self.size, self.size))
        self.paths = paths = np.array(list(itertools.product(range(self.size), repeat=length)))
        with np.errstate(divide="ignore"):
            moves = np.log(transition[t[1:], paths[:, :-1], paths[:, 1:]]).sum(axis=1)
            joint = np.log(np.asarray(initial))[paths[:, 0]] + moves
        joint += log_densities[t, paths].sum(axis=1)
        self.log_likelihood = logsumexp(joint)
        self.weights = np.exp(joint - self.log_likelihood)
        marks = np.eye(self.size)[paths]
        self.probs = np.einsum("p,pti->ti", self.weights, marks)
        self.pairs = np.einsum("p,pti,ptj->tij", self.weights, marks[:, :-1], marks[:, 1:])
        self.best = paths[np.argmax(joint)]


def given_first(count, initial, transition, log_densities):
    """`(T, K)` each state's probabilities, given only the first `count` observations."""
    seen = np.arange(len(log_densities))[:, None] < count
    return Enumerated(initial, transition, np.where(seen, log_densities, 0)).probs


def central_differences(function, point, step=1e-5):
    moves = step * np.eye(len(point))
    return np.array([(function(point + h) - function(point - h)) / (2 * step) for h in moves])
