"""The smooth programs that stand in for a small MPEC, solved by SciPy's SLSQP.

Scholtes (2001) relaxes each pair z ≥ l ⟂ F ≥ 0 to z ≥ l, F ≥ 0 and (z − l)·F ≤ t. With two bounds
that is (z − l)·F ≤ t and (z − u)·F ≤ t. As t falls, the solution nears a piece.
"""

import warnings
from contextlib import suppress

import numpy as np
from scipy.linalg import qr
from scipy.optimize import minimize

from .functions import Array
from .mpec import MPEC, Limits, Point
from .settings import RELAXATION
from .steps import restored


def relaxed(mpec: MPEC, z: Array, first: float) -> Point:
    """The end of the path from `z`, on which t begins at `first`."""
    lower, upper, row_lower, row_upper = (each.copy() for each in mpec.limits)
    pairs = mpec.pairs
    row_lower[pairs] = np.where(np.isfinite(upper[pairs]), -np.inf, 0.0)
    row_upper[pairs] = np.where(np.isfinite(lower[pairs]), np.inf, 0.0)
    limits = Limits(lower, upper, row_lower, row_upper)
    has_products = np.isfinite(np.r_[lower[pairs], upper[pairs]]).any()
    point = mpec.at(z)
    bound = max(first * has_products, RELAXATION.last)
    while bound >= RELAXATION.last and np.isfinite(point.violation):
        point = mpec.at(_Smooth(mpec, point, limits, bound).solve(RELAXATION.fall**2 * bound))
        bound *= RELAXATION.fall
    return point


def best_on_piece(mpec: MPEC, point: Point) -> Point:
    """From a feasible point. It is that point, unless a better one is found."""
    z = _Smooth(mpec, point, mpec.on(point.piece), None).solve(0.0)
    found = restored(mpec, z, point.piece)
    return found if found is not None and found.cost < point.cost else point


class _Ended(Exception):
    pass


class _Smooth:
    """The program within `limits`, with the products under `bound` if there is one.

    Its variables are the unknowns that can move, in their sizes at `start`.
    """

    def __init__(self, mpec: MPEC, start: Point, limits: Limits, bound: float | None) -> None:
        self._mpec = mpec
        self._limits = limits
        self._start = start.z.clip(limits.lower, limits.upper)
        self._free = np.flatnonzero(limits.lower < limits.upper)
        self._sizes = start.scales.sizes[: len(start.z)]
        self._terms = start.scales.terms[: len(start.linear.rows)].copy()
        self._cost_row = mpec.leader.cost_row
        self._terms[self._cost_row] = start.terms or 1.0
        self._offset = start.cost / self._terms[self._cost_row]
        self._bound = bound
        self._rows_at: tuple[bytes, Array] = b"", start.linear.rows
        self._slopes_at: tuple[bytes, Array] = b"", start.linear.rows

        is_equality = limits.row_lower == limits.row_upper
        self._one_sided = np.flatnonzero(
            np.isfinite(limits.row_lower) != np.isfinite(limits.row_upper)
        )
        self._signs = np.where(np.isfinite(limits.row_lower[self._one_sided]), 1.0, -1.0)
        self._equalities = self._independent(np.flatnonzero(is_equality), start)
        # Each product's pair, and the bound from which its gap is measured.
        ends = [] if bound is None else [limits.lower[mpec.pairs], limits.upper[mpec.pairs]]
        self._pairs = np.concatenate([mpec.pairs[:0], *(mpec.pairs[np.isfinite(e)] for e in ends)])
        self._ends = np.concatenate([np.zeros(0), *(end[np.isfinite(end)] for end in ends)])

    def _independent(self, rows: Array, start: Point) -> Array:
        """SLSQP fails on equalities that repeat each other."""
        slopes = self._scaled(start.linear.jacobian)[rows]
        if not slopes.size:
            return rows[:0]
        triangle, order = qr(slopes.T, mode="r", pivoting=True)
        return rows[order[: (np.abs(triangle.diagonal()) > RELAXATION.dependent).sum()]]

    def _scaled(self, jacobian: Array) -> Array:
        count = len(self._terms)
        if not isinstance(jacobian, np.ndarray):
            # The wide sums are eliminated.
            whole = jacobian.toarray()
            cut = len(self._sizes)
            of_sums = np.linalg.solve(whole[count:, cut:], whole[count:, :cut])
            jacobian = whole[:count, :cut] - whole[:count, cut:] @ of_sums
        return jacobian[:, self._free] * self._sizes[self._free] / self._terms[:, None]

    def _unknowns(self, v: Array) -> Array:
        z = self._start.copy()
        z[self._free] = v * self._sizes[self._free]
        return z.clip(self._limits.lower, self._limits.upper)

    def _rows(self, v: Array) -> Array:
        if self._rows_at[0] != v.tobytes():
            self._rows_at = (
                v.tobytes(),
                self._mpec.program.functions.rows(self._unknowns(v)) / self._terms,
            )
        return self._rows_at[1]

    def _slopes(self, v: Array) -> Array:
        if self._slopes_at[0] != v.tobytes():
            linear = self._mpec.program.functions.linearize(self._unknowns(v))
            self._slopes_at = v.tobytes(), self._scaled(linear.jacobian)
        return self._slopes_at[1]

    def _gaps(self, v: Array) -> Array:
        return (self._unknowns(v)[self._pairs] - self._ends) / self._sizes[self._pairs]

    def _inequalities(self, v: Array) -> Array:
        """Each must be ≥ 0."""
        rows = self._rows(v)
        products = self._gaps(v) * rows[self._pairs]
        return np.concatenate([self._signs * rows[self._one_sided], (self._bound or 0) - products])

    def _slopes_of_inequalities(self, v: Array) -> Array:
        slopes = self._slopes(v)
        of_products = self._gaps(v)[:, None] * slopes[self._pairs]
        own = np.searchsorted(self._free, self._pairs)
        of_products[np.arange(len(own)), own] += self._rows(v)[self._pairs]
        return np.concatenate([self._signs[:, None] * slopes[self._one_sided], -of_products])

    def solve(self, accuracy: float) -> Array:
        """Its last iterate, whether or not it has converged: the steps that follow judge that."""
        free = self._free
        if not len(free):
            return self._start
        sizes = self._sizes[free]
        equalities = {
            "type": "eq",
            "fun": lambda v: self._rows(v)[self._equalities],
            "jac": lambda v: self._slopes(v)[self._equalities],
        }
        inequalities = {
            "type": "ineq",
            "fun": self._inequalities,
            "jac": self._slopes_of_inequalities,
        }
        eps = self._mpec.program.eps
        iterates = [self._start[free] / sizes]

        def note(v: Array) -> None:
            # Only the gains of `descent` may show that a decision runs away.
            if not np.isfinite(v).all() or self._mpec.program.is_far(self._unknowns(v)):
                raise _Ended
            iterates.append(v.copy())
            if np.abs(iterates[-1] - iterates[-2]).max() <= eps**RELAXATION.still:
                raise _Ended

        bounds = np.stack([self._limits.lower[free], self._limits.upper[free]], 1) / sizes[:, None]
        accuracy = max(accuracy, RELAXATION.roundings * eps)
        with warnings.catch_warnings(action="ignore"), suppress(_Ended):
            found = minimize(
                lambda v: np.nan_to_num(self._rows(v)[self._cost_row] - self._offset, nan=np.inf),
                iterates[0],
                method="SLSQP",
                jac=lambda v: self._slopes(v)[self._cost_row].copy(),
                bounds=bounds,
                constraints=[equalities, inequalities],
                callback=note,
                options={"maxiter": RELAXATION.iterations, "ftol": accuracy},
            )
            note(found.x)
        return self._unknowns(iterates[-1])
