"""Gauss-Legendre rules on [0, 1], as constants for compiled code."""

import numpy as np
from numpy.polynomial.legendre import leggauss

from bayes_ldv._numerics.compiler import Array

MOST_NODES = 40


def _tables() -> tuple[Array, Array]:
    nodes, weights = np.zeros((MOST_NODES + 1, MOST_NODES)), np.zeros((MOST_NODES + 1, MOST_NODES))
    for count in range(1, MOST_NODES + 1):
        x, w = leggauss(count)
        nodes[count, :count], weights[count, :count] = (x + 1) / 2, w / 2
    return nodes, weights


# Row m holds the rule with m nodes.
NODES, WEIGHTS = _tables()
