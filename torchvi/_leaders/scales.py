"""Each unknown's size and each row's terms at a point, which free the steps of units.

A trust region moves every unknown by a share of its size. One that is too small would hold the
others back and hide a descent, so an unknown at zero gets the size at which it starts to matter.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .functions import Array, Linear
from .program import Program
from .settings import SCALE


class Scales(NamedTuple):
    """They cover the Jacobian's wide sums too."""

    sizes: Array
    slopes: Array  # |J|·sizes
    terms: Array  # that, plus the row's value, and never zero
    natural: Array  # of the unknowns alone


def scales_at(program: Program, linear: Linear) -> Scales:
    """With base_j the largest decision of the same member, or |z_j| for what is no decision:

        natural_j = 1 / max_i (|J_ij| / (|J|·base + |F|)_i),   over the followers' rows i
        size_j    = max(base_j, natural_j)

    A leader's size is its base, as its error is relative to that.
    """
    z, rows, jacobian, _ = linear
    cut = program.decisions
    width = program.upper - program.lower
    magnitudes = abs(jacobian)
    values = np.zeros(jacobian.shape[0])
    values[: len(rows)] = np.abs(np.nan_to_num(rows, posinf=0.0, neginf=0.0))

    base = np.abs(z)
    least = SCALE.least_size * np.minimum(width[:cut], 1)
    of_member = _by_member(np.maximum(base[:cut], least), program.members)
    base[:cut] = np.minimum(of_member, np.maximum(width, base)[:cut])
    base[cut:] = np.minimum(base, _most_multipliers(program, linear, base))[cut:]

    forces = (magnitudes @ _with_sums(magnitudes, base) + values)[: program.size]
    strongest = _by_member(forces[:cut] * base[:cut], program.members) / _positive(base[:cut])
    forces[:cut] = np.maximum(forces[:cut], SCALE.least_force * strongest)
    weights = np.zeros(len(values))
    np.divide(1, forces, out=weights[: program.size], where=program.is_following & (forces > 0))
    natural = 1 / _positive(_largest_in_columns(magnitudes, weights)[: program.size])

    most = np.where(program.is_leading, 0.0, width)
    most[:cut] = np.minimum(most[:cut], SCALE.most_natural * base[:cut])
    sizes = _with_sums(magnitudes, _positive(np.maximum(base, np.minimum(natural, most))))
    slopes = magnitudes @ sizes
    return Scales(_positive(sizes), slopes, _positive(slopes + values), natural)


def _most_multipliers(program: Program, linear: Linear, base: Array) -> Array:
    """Multipliers that cancel can grow without end, and must not excuse a violation.

    So one counts only up to a multiple of the size at which it would balance the marginal costs.
    """
    z, rows, jacobian, _ = linear
    cut = program.decisions
    of_decisions = jacobian[:cut, : program.size]
    magnitudes = abs(of_decisions)
    marginal_costs = np.abs(rows[:cut] - of_decisions @ (z * program.is_multiplier))
    forces = np.nan_to_num(marginal_costs) + magnitudes @ (base * ~program.is_multiplier)
    forces = _by_member(forces, program.members)
    balancing = (magnitudes.T @ forces) / _positive((magnitudes * magnitudes).T @ np.ones(cut))
    return np.where(
        program.is_multiplier & (balancing > 0), SCALE.most_multiplier * balancing, np.inf
    )


def _positive(values: Array) -> Array:
    return np.where(values > 0, values, 1.0)


def _by_member(values: Array, labels: Array) -> Array:
    """For each decision, the largest value of its member."""
    firsts = np.flatnonzero(np.diff(labels, prepend=-1))
    return np.maximum.reduceat(values, firsts)[labels]


def _largest_in_columns(magnitudes: Any, weights: Array) -> Array:
    if isinstance(magnitudes, np.ndarray):
        return (weights[:, None] * magnitudes).max(0)
    return (sparse.diags_array(weights) @ magnitudes).max(0).toarray().ravel()


def _with_sums(magnitudes: Any, sizes: Array) -> Array:
    """A wide sum is as large as its terms together. It may be made of earlier sums."""
    count = magnitudes.shape[1] - len(sizes)
    whole = np.concatenate([sizes, np.zeros(count)])
    defining = magnitudes[magnitudes.shape[0] - count :]
    for _ in range(count):
        # Its own entry in its row is 1.
        sums = defining @ whole - whole[len(sizes) :]
        if np.allclose(sums, whole[len(sizes) :], rtol=0.1, atol=0):
            break
        whole[len(sizes) :] = sums
    return whole
