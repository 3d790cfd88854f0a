"""The linear programs near a point, solved by HiGHS: the best step, and the return to a piece.

Their variable is the move d, in units of radius·size, and their rows are in units of radius·terms.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from .._runtime.clock import heed
from .functions import Array
from .mpec import AT_LOWER, AT_UPPER, INACTIVE, MPEC, Limits, Point, violation
from .settings import STEP

_INFEASIBLE = 2


class Step(NamedTuple):
    move: Array  # with that of the wide sums
    piece: Array
    gain: float  # what it promises; 0 if that is only rounding
    reach: float  # its length, as a share of the radius
    multipliers: Array  # ν, for which ∇f = Jᵀν plus the pushes of the bounds
    is_idle: Array  # the unknowns that it takes to the trust region's edge for no gain


class _Solution(NamedTuple):
    status: int  # that of `linprog`, which is 0 on success
    x: Array
    multipliers: Array  # of the rows
    reduced_costs: Array


def scaled_jacobian(point: Point) -> Any:
    sizes, _, terms, _ = point.scales
    matrix = sparse.csr_array(point.linear.jacobian)
    return sparse.csr_array(sparse.diags_array(1 / terms) @ matrix @ sparse.diags_array(sizes))


def _room(point: Point, limits: Limits, radius: float, rounding: float) -> Limits:
    """The limits of d and of its rows, with those of the wide sums. What is `rounding` is none."""
    z, rows, *_ = point.linear
    sizes, _, terms, _ = point.scales

    def scaled(limit: Array, values: Array, units: Array, of_sums: float) -> Array:
        room = np.where(np.isfinite(limit), limit - values, limit) / units[: len(values)]
        room = np.where(np.abs(room) <= rounding, 0.0, room) / radius
        room = np.where(np.abs(room) > STEP.far, np.copysign(np.inf, room), room)
        return np.concatenate([room, np.full(len(sizes) - len(z), of_sums)])

    return Limits(
        scaled(limits.lower, z, sizes, -np.inf),
        scaled(limits.upper, z, sizes, np.inf),
        scaled(limits.row_lower, rows, terms, 0.0),
        scaled(limits.row_upper, rows, terms, 0.0),
    )


def _solved(cost: Array, matrix: Any, limits: Limits) -> _Solution:
    """Each row is an equality, or has one limit."""
    is_equality = limits.row_lower == limits.row_upper
    signs = np.where(np.isfinite(limits.row_upper), 1.0, -1.0)[~is_equality]
    ends = np.where(np.isfinite(limits.row_upper), limits.row_upper, -limits.row_lower)
    tolerances = ("primal_feasibility_tolerance", "dual_feasibility_tolerance")
    options: dict[str, Any] = dict.fromkeys(tolerances, STEP.lp_tolerance)
    # At these tolerances, the presolve of HiGHS in SciPy 1.17 can corrupt the heap.
    options["presolve"] = False
    options["maxiter"] = STEP.pivots * sum(matrix.shape)
    heed()
    found = linprog(
        cost,
        A_ub=matrix[~is_equality].multiply(signs[:, None]),
        b_ub=ends[~is_equality],
        A_eq=matrix[is_equality],
        b_eq=ends[is_equality],
        bounds=np.stack([limits.lower, limits.upper], 1),
        options=options,
    )
    multipliers = np.zeros(len(is_equality))
    reduced_costs = np.zeros(len(cost))
    if not found.status:
        reduced_costs = found.lower.marginals + found.upper.marginals
        multipliers[is_equality] = found.eqlin.marginals
        multipliers[~is_equality] = signs * found.ineqlin.marginals
    return _Solution(found.status, found.x, multipliers, reduced_costs)


def restored(mpec: MPEC, z: Array, piece: Array) -> Point | None:
    """A point of the piece near `z`, by Newton's steps of the least 1-norm.

    The rows are elastic, as rounding can make those that repeat contradict each other.
    """
    limits = mpec.on(piece)
    eps = mpec.program.eps
    best = None
    least = np.inf
    waited = 0
    violations: list[float] = []
    for _ in range(STEP.most_corrections):
        point = mpec.at(z.clip(limits.lower, limits.upper))
        # A follower that is indifferent where u = 0 is not so at 1e-17.
        is_rounding = (point.z != 0) & (np.abs(point.z) < eps * point.scales.sizes[: len(z)])
        if is_rounding.any():
            point = mpec.at(np.where(is_rounding, 0.0, point.z).clip(limits.lower, limits.upper))
        worst = violation(limits, point.linear, point.scales)
        violations.append(worst)
        waited = 0 if worst < STEP.progress * least else waited + 1
        if worst < least and np.isfinite(point.cost):
            best = point._replace(piece=piece, violation=worst)
            least = worst
        if worst <= STEP.aimed * eps or waited >= STEP.patience or not np.isfinite(worst):
            break
        move = _correction(point, limits, worst)
        if move is None:
            break
        z = point.z + _multiplicity(violations, eps) * move
    return best if least <= mpec.program.rounding else None


def _multiplicity(violations: list[float], eps: float) -> float:
    """At a root of multiplicity m, Newton's steps go 1/m of the way, and so shrink by 1 − 1/m.

    A little is left to go, as the row has no slope on the root itself.
    """
    if len(violations) < 3 or violations[-1] < STEP.far_from_root * eps:
        return 1.0
    before, last = np.divide(violations[-2:], violations[-3:-1])
    is_steady = abs(last - before) < STEP.steady * last and last < STEP.progress
    return max(1.0, (1 - STEP.steady) / (1 - last)) if is_steady else 1.0


def _correction(point: Point, limits: Limits, radius: float) -> Array | None:
    """Its variables are the positive and negative parts of d, and of the rows' slack."""
    room = _room(point, limits, radius, 0.0)
    rows = np.flatnonzero(np.isfinite(room.row_lower) | np.isfinite(room.row_upper))
    matrix = scaled_jacobian(point)[rows]
    slack = sparse.eye_array(len(rows))
    count = len(room.lower)
    most = np.concatenate([room.upper, -room.lower, np.full(2 * len(rows), np.inf)])
    found = _solved(
        np.concatenate([np.ones(2 * count), np.full(2 * len(rows), STEP.elastic)]),
        sparse.hstack([matrix, -matrix, slack, -slack], "csr"),
        Limits(np.zeros_like(most), most, room.row_lower[rows], room.row_upper[rows]),
    )
    if found.status:
        return None
    move = found.x[:count] - found.x[count : 2 * count]
    return (radius * point.scales.sizes * move)[: len(point.z)]


def best_step(
    mpec: MPEC, point: Point, cuts: list[Array], radius: float, floor: float
) -> Step | None:
    """A step that descends along all the `cuts`, on some piece that meets at the point.

    If there is none, it has no gain. A slope under `floor` is none. The step is None
    if that cannot be decided.
    """
    model = _StepModel(mpec, point, cuts, radius, floor)
    step = model.solve(point.piece, mpec.on(point.piece))
    if step is None or step.gain:
        return step
    is_decided, other = _on_other_pieces(model)
    return (other or step) if is_decided else None


class _StepModel:
    """Minimise t over (d, t), with cut·d ≤ t for each cut, the linearized rows, and |d| ≤ 1."""

    def __init__(
        self, mpec: MPEC, point: Point, cuts: list[Array], radius: float, floor: float
    ) -> None:
        self._floor = floor
        self.mpec = mpec
        self.point = point
        self.radius = radius
        self._cuts = np.array(cuts) * point.scales.sizes
        self._matrix = scaled_jacobian(point)

    def _terms(self, d: Array) -> float:
        """What the change of the cost adds up along `d`."""
        return float((np.abs(self._cuts) @ np.abs(d)).max())

    def solve(self, piece: Array, limits: Limits) -> Step | None:
        """Where the followers barely move, a slope is far smaller than all the terms together.

        So a step without a gain is sought once more, in units of its own terms.
        """
        room = _room(self.point, limits, self.radius, self.mpec.program.rounding)
        whole = self._terms(np.ones(len(room.lower))) or 1.0
        step = self._in_units(piece, room, whole)
        if step is None or step.gain:
            return step and self._without_drift(step, room, whole)
        own = self._terms(step.move / (self.radius * self.point.scales.sizes))
        if not 0 < own < STEP.rescaled * whole:
            return step
        return self._in_units(piece, room, max(own, STEP.least_unit * whole)) or step

    def _without_drift(self, step: Step, room: Limits, terms: float) -> Step:
        """A toll that nobody pays would else double with every long step."""
        if self.radius < STEP.drifting or not step.is_idle.any():
            return step
        stay = np.zeros_like(room.lower).clip(room.lower, room.upper)
        lower, upper = (np.where(step.is_idle, stay, limit) for limit in room[:2])
        other = self._in_units(step.piece, room._replace(lower=lower, upper=upper), terms)
        return other if other is not None and other.gain >= STEP.kept_gain * step.gain else step

    def _in_units(self, piece: Array, room: Limits, terms: float) -> Step | None:
        scales = self.point.scales
        # The cost that one unit of t stands for.
        unit = terms / STEP.cost_parts
        # No row changes by more than 1 within the trust region, so most limits are out of reach.
        rows = np.flatnonzero((room.row_lower > -1) | (room.row_upper < 1))
        count = len(self._cuts)
        cuts = sparse.csr_array(np.c_[self._cuts / unit, -np.ones(count)])
        matrix = sparse.hstack([self._matrix[rows], sparse.csr_array((len(rows), 1))])
        found = _solved(
            np.r_[np.zeros(len(room.lower)), 1.0],
            sparse.vstack([matrix, cuts], "csr"),
            Limits(
                np.r_[room.lower.clip(-1, None), -np.inf],
                np.r_[room.upper.clip(None, 1), np.inf],
                np.r_[room.row_lower[rows], np.full(count, -np.inf)],
                np.r_[room.row_upper[rows], np.zeros(count)],
            ),
        )
        multipliers = np.zeros(len(room.row_lower))
        if found.status == _INFEASIBLE:
            return Step(0 * scales.sizes, piece, 0.0, 0.0, multipliers, scales.sizes < 0)
        if found.status:
            return None
        d = found.x[:-1]
        multipliers[rows] = found.multipliers[: len(rows)] * unit / scales.terms[rows]
        # The gain is what is left of its terms, whose rounding must not count as one.
        slope = -found.x[-1] * unit
        flat = max(STEP.flat, STEP.flat_roundings * self.mpec.program.eps)
        is_clear = slope > flat * self._terms(d) + STEP.resolution * unit + self._floor
        move = self.radius * scales.sizes * d
        is_idle = (np.abs(d) == 1) & (np.abs(found.reduced_costs[:-1]) <= STEP.resolution)
        gain = is_clear * slope * self.radius
        return Step(move, piece, gain, np.abs(d).max(), multipliers, is_idle)


def _on_other_pieces(model: _StepModel) -> tuple[bool, Step | None]:
    """Whether the question was decided, and a step on any piece that has a descent.

    Pieces meet where a pair is *biactive*: its gap to a bound and its row both vanish. Their number
    is exponential, so this branches and bounds. An *open* pair may have both positive, and if even
    that gives no descent, no way of closing it does.
    """
    mpec = model.mpec
    point = model.point
    near = min(model.radius, mpec.program.eps**STEP.biactive)
    below, above, push = mpec.gaps(point.z, point.linear.rows, point.scales)
    sides = np.where(below <= near, AT_LOWER, np.where(above <= near, AT_UPPER, INACTIVE))
    is_biactive = (sides != INACTIVE) & (np.abs(push) <= near)
    nodes = [(point.piece, is_biactive)] if is_biactive.any() else []
    for _ in range(min(STEP.nodes, STEP.node_unknowns // mpec.program.size + STEP.fewest_nodes)):
        if not nodes:
            return True, None
        piece, is_open = nodes.pop()
        off_bound = mpec.on(np.where(is_open, INACTIVE, piece))
        on_bound = mpec.on(np.where(is_open, sides, piece))
        step = model.solve(piece, Limits(*off_bound[:2], *on_bound[2:]))
        if step is None:
            break
        if not step.gain:
            continue
        if not is_open.any():
            return True, step
        nodes += _branches(model, step, sides, is_open)
    return not nodes and step is not None, None


def _branches(
    model: _StepModel, step: Step, sides: Array, is_open: Array
) -> list[tuple[Array, Array]]:
    """The next nodes, each a piece and its open pairs. The last is to be tried first.

    They close the pair whose min(gap, |F|) is largest after the step, in each of its two ways.
    """
    point = model.point
    z, rows, jacobian, _ = point.linear
    z = z + step.move[: len(z)]
    rows = rows + (jacobian @ step.move)[: len(rows)]
    below, above, push = model.mpec.gaps(z, rows, point.scales)
    gaps = np.where(sides == AT_LOWER, below, above)
    nearer_sides = np.where(gaps < np.abs(push), sides, INACTIVE)
    nearest = np.where(is_open, nearer_sides, step.piece)

    worst = np.argmax(np.where(is_open, np.minimum(gaps, np.abs(push)), -np.inf))
    flipped = nearest.copy()
    flipped[worst] = sides[worst] if nearest[worst] == INACTIVE else INACTIVE
    still_open = is_open.copy()
    still_open[worst] = False
    nodes = [(flipped, still_open), (nearest, still_open)]
    if still_open.any():
        # The piece that is nearest to the step often has the descent, and spares the rest.
        nodes.append((nearest, np.zeros_like(still_open)))
    return nodes
