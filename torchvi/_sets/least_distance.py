"""Projection onto {rows·x ≤ limits} on the CPU, as Lawson and Hanson's least-distance problem.

One call of scipy's non-negative least squares for each point costs far less than the dozens of
small tensor operations in a single pivot of the batched method.
"""

import numpy as np


def moves(rows: np.ndarray, excess: np.ndarray) -> np.ndarray | None:
    """For each point, the shortest d with rows·d ≤ −excess; None if one is in doubt.

    `rows` is (points, m, n) with rows of unit length, and each point exceeds some row.
    """
    from scipy.optimize import nnls

    scale = excess.max(1, keepdims=True)
    # A row that is very far away is checked below, and would only spoil the conditioning.
    near = np.maximum(excess / scale, -1e6)
    systems = np.concatenate([rows.swapaxes(1, 2), near[:, None]], 1)
    target = np.eye(systems.shape[1])[-1]
    try:
        weights = np.array([nnls(system, target)[0] for system in systems])
    except (RuntimeError, ValueError):
        return None
    reached = (systems @ weights[..., None])[..., 0]
    with np.errstate(all="ignore"):
        move = reached[:, :-1] / (reached[:, -1:] - 1)
        left = (rows @ move[..., None])[..., 0] + excess / scale
    # The optimality conditions: no row is exceeded, and only rows that are met push.
    certain = (np.where(weights > 0, np.abs(left), left) <= 1e-12).all()
    return move * scale if certain else None
