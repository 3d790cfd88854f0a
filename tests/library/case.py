"""The Case type, and the means to find true solutions and measure the distance to them.

Torch serves here only to differentiate. Every computed solution must pass its optimality
conditions to rounding error, so a failure of these solvers raises and cannot pass for the truth.
"""

from functools import cached_property, partial

import numpy as np
import quadprog
import scipy.linalg
import scipy.optimize
import torch

HIGHS_OPTIONS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


class Case:
    """A problem whose data and solutions are made on first use.

    `define()` returns two functions: one builds the game, and one finds its solutions, as `Points`,
    a `Face` or `Roots`. Unless the only decision is a vector "x", it also returns the shapes of the
    decisions by name, in the order in which the solutions join them.
    """

    def __init__(self, define):
        self._define = define

    def build(self):
        """A new `vi.Game`, whose data are in float64."""
        return self._parts[0]()

    def solution(self):
        """One true solution, by player."""
        return split(self._solutions.example.copy(), self._shapes)

    def error(self, x):
        """The largest distance to the nearest solution, over max(1, its largest entry)."""
        point = np.concatenate([np.asarray(x[name], float).ravel() for name in self._shapes])
        if point.shape != self._solutions.example.shape:
            raise ValueError(f"expected {self._solutions.example.size} numbers, got {point.size}")
        if not np.isfinite(point).all():
            return np.inf
        nearest = self._solutions.nearest(point)
        return float(largest(point - nearest) / max(1, largest(nearest)))

    @cached_property
    def _parts(self):
        return self._define()

    @cached_property
    def _solutions(self):
        return self._parts[1]()

    @cached_property
    def _shapes(self):
        return self._parts[2] if len(self._parts) > 2 else {"x": self._solutions.example.shape}


class Family(dict):
    """Cases by name."""

    def add(self, define):
        self[define.__name__] = Case(define)
        return define

    def variants(self, **arguments):
        """Add one case for each keyword, which ends its name and gives the function's argument."""

        def add(define):
            for suffix, argument in arguments.items():
                self[f"{define.__name__}_{suffix}"] = Case(partial(define, argument))
            return define

        return add


def tensor(values):
    return torch.tensor(np.array(values, float))


def largest(values):
    return np.abs(values).max(initial=0)


def split(point, shapes):
    parts, first = {}, 0
    for name, shape in shapes.items():
        last = first + int(np.prod(shape))
        parts[name], first = point[first:last].reshape(shape), last
    return parts


def random(seed):
    """The legacy generator, since only its stream is the same in every release of NumPy."""
    return np.random.RandomState(seed)


def margins(rows, columns):
    """The matrices that give the row sums and the column sums of a flattened table."""
    return np.kron(np.eye(rows), np.ones(columns)), np.kron(np.ones(rows), np.eye(columns))


def differences(size, order=1):
    return np.diff(np.eye(size), order, axis=0)


class Region:
    """The points with lower ≤ x ≤ upper, Ax ≤ b and A_eq x = b_eq."""

    def __init__(self, size, A=(), b=0, *, lower=-np.inf, upper=np.inf, A_eq=(), b_eq=0):
        self.size = size
        self.A, self.A_eq = (np.array(rows, float).reshape(-1, size) for rows in (A, A_eq))
        self.b, self.b_eq = np.full(len(self.A), b, float), np.full(len(self.A_eq), b_eq, float)
        self.lower, self.upper = np.full(size, lower, float), np.full(size, upper, float)

    def rows(self):
        """All the constraints as rows, the inequalities first, and the number of inequalities."""
        unit, fixed = np.eye(self.size), self.lower == self.upper
        below, above = np.isfinite(self.lower) & ~fixed, np.isfinite(self.upper) & ~fixed
        rows = np.vstack([self.A, -unit[below], unit[above], self.A_eq, unit[fixed]])
        limits = [self.b, -self.lower[below], self.upper[above], self.b_eq, self.lower[fixed]]
        return rows, np.concatenate(limits), len(self.A) + below.sum() + above.sum()


class Points:
    """All the solutions of a problem that has finitely many."""

    def __init__(self, *points):
        self.points = [np.array(point, float).ravel() for point in points]
        self.example = self.points[0]

    def nearest(self, x):
        return min(self.points, key=lambda point: largest(point - x))


class Face:
    """The solutions that lie in a region and share the values of `invariants @ x` with `anchor`.

    If `shown` is given, the variables after that many are auxiliary, and the game has none of them.
    """

    def __init__(self, anchor, invariants, region, shown=None):
        anchor = np.array(anchor, float)
        rows, limits, count = region.rows()
        held = np.vstack([invariants, rows[count:]])
        held = held[held.any(axis=1)]
        held = held / np.linalg.norm(held, axis=1, keepdims=True)
        directions = scipy.linalg.null_space(held, rcond=1e-11)
        self.example, self.directions = anchor[:shown], directions[:shown]
        self.rows = rows[:count] @ directions
        self.slack = np.maximum(limits - rows @ anchor, 0)[:count]

    def nearest(self, x):
        reach = largest(x - self.example)
        if reach < 1e-12 or largest(self.directions) < 1e-12:
            return self.example
        # In units of the reach, the tolerances of HiGHS cannot hide a small distance.
        target, ones = (x - self.example) / reach, np.ones((len(x), 1))
        rows = [
            [self.directions, -ones],
            [-self.directions, -ones],
            [self.rows, np.zeros((len(self.rows), 1))],
        ]
        result = scipy.optimize.linprog(
            np.r_[np.zeros(self.directions.shape[1]), 1],
            np.block(rows),
            np.r_[target, -target, self.slack / reach],
            bounds=(None, None),
            options=HIGHS_OPTIONS,
        )
        assert result.success, result.message
        return self.example + reach * self.directions @ result.x[:-1]


def affine_solutions(matrix, offset, region, shown=None):
    """All solutions of the variational inequality of the monotone map `matrix @ x + offset`.

    They share their product with the symmetric part of the matrix, and each is complementary to
    the multipliers of any other. With a skew part the multipliers differ between solutions, so
    they join the face as auxiliary variables.
    """
    matrix, offset = np.array(matrix, float), np.array(offset, float)
    rows, limits, count = region.rows()
    eigenvalues = np.linalg.eigvalsh(matrix + matrix.T)
    assert eigenvalues[0] >= -1e-12 * eigenvalues[-1], "the map is not monotone"
    definite = eigenvalues[0] > 1e-10 * eigenvalues[-1]
    symmetric = np.allclose(matrix, matrix.T, rtol=1e-13, atol=1e-13)
    if not matrix.any():
        x, prices = _by_highs(offset, rows, limits, count)
    elif symmetric and definite and len(rows):
        x, prices = _by_quadprog(matrix, offset, rows, limits, count)
    else:
        x, prices = _by_interior_point(matrix, offset, rows, limits, count)
    x, prices = _polished(matrix, offset, rows, limits, count, x, prices)
    if definite:
        return Points(x[:shown])
    priced = prices[:count] > 1e-9
    invariants = np.vstack([matrix + matrix.T, rows[:count][priced]])
    if symmetric:
        return Face(x, invariants, region, shown)
    slack = (limits - rows @ x)[:count] > 1e-9
    lifted = Region(
        len(x) + len(rows),
        scipy.linalg.block_diag(rows[:count], -np.eye(len(rows))[:count]),
        np.r_[limits[:count], np.zeros(count)],
    )
    held = scipy.linalg.block_diag(
        np.vstack([invariants, rows[count:]]), np.eye(len(rows))[:count][slack]
    )
    held = np.vstack([held, np.hstack([matrix, rows.T])])
    return Face(np.r_[x, prices], held, lifted, shown or len(x))


def linear_solutions(costs, region, shown=None):
    return affine_solutions(np.zeros((region.size, region.size)), costs, region, shown)


def _by_highs(costs, rows, limits, count):
    constraints = rows[:count], limits[:count], rows[count:], limits[count:]
    result = scipy.optimize.linprog(costs, *constraints, (None, None), options=HIGHS_OPTIONS)
    assert result.success, result.message
    return result.x, -np.r_[result.ineqlin.marginals, result.eqlin.marginals]


def _by_quadprog(matrix, offset, rows, limits, count):
    equalities_first = -rows[::-1].T, -limits[::-1], len(rows) - count
    x, *_, prices, _ = quadprog.solve_qp(matrix, -offset, *equalities_first)
    return x, prices[::-1].copy()


def _by_interior_point(matrix, offset, rows, limits, count):
    size = len(offset)
    x, slack = np.zeros(size), np.full(count, 1 + largest(limits))
    prices = np.r_[np.full(count, 1 + largest(offset)), np.zeros(len(rows) - count)]
    # The small diagonal keeps redundant equalities from making the system singular.
    system = np.block([[matrix + 1e-11 * np.eye(size), rows.T], [rows, -1e-11 * np.eye(len(rows))]])
    diagonal = size + np.arange(count)
    for _ in range(200):
        gap = slack @ prices[:count] / max(count, 1)
        if gap < 1e-13:
            break
        system[diagonal, diagonal] = -slack / prices[:count]
        excess = rows @ x - limits
        excess[:count] += 0.2 * gap / prices[:count]
        step = np.linalg.solve(system, -np.r_[matrix @ x + offset + rows.T @ prices, excess])
        slack_step = (0.2 * gap - slack * step[diagonal]) / prices[:count] - slack
        shrinkage = -np.r_[slack_step / slack, step[diagonal] / prices[:count]]
        length = 0.9 / max(0.9, shrinkage.max())
        x, prices = x + length * step[:size], prices + length * step[size:]
        slack = slack + length * slack_step
    return x, prices


def _polished(matrix, offset, rows, limits, count, x, prices):
    """Solve the optimality conditions on the active rows exactly, and check all of them."""
    size = len(x)
    active = (prices > limits - rows @ x) | (np.arange(len(rows)) >= count)
    system = np.block([[matrix, rows[active].T], [rows[active], np.zeros((active.sum(),) * 2)]])
    inverse, unknowns = np.linalg.pinv(system, rcond=1e-14), np.r_[x, prices[active]]
    for _ in range(3):
        unknowns += inverse @ (np.r_[-offset, limits[active]] - system @ unknowns)
    x, prices = unknowns[:size], np.zeros(len(rows))
    prices[active] = unknowns[size:]
    slack = limits - rows @ x
    slack[:count] = np.minimum(slack, prices)[:count]
    assert largest(slack) < 1e-11 * max(1, largest(x)), "not feasible and complementary"
    imbalance = matrix @ x + offset + rows.T @ prices
    assert largest(imbalance) < 1e-11 * max(1, largest(offset), largest(prices)), "not stationary"
    return x, prices


def gradient(function):
    """The gradient of a torch function, which can be differentiated again."""
    return lambda x: torch.autograd.grad(function(x), x, create_graph=True)[0]


def linearised(mapping, x):
    """The Jacobian and the value of a torch function, at a NumPy point."""
    with torch.enable_grad():
        point = tensor(x).requires_grad_()
        value = mapping(point)
        units = torch.eye(len(value), dtype=value.dtype)
        (jacobian,) = torch.autograd.grad(value, point, units, is_grads_batched=True)
    return jacobian.numpy(), value.detach().numpy()


class Roots:
    """The solutions of a smooth variational inequality, by Newton's method from a guess.

    The set is the region, cut by `curved(x) ≤ 0`. Unless the solution is `unique`, the search is
    repeated from the point to be judged, so that any true solution near it counts.
    """

    def __init__(self, mapping, region, guess, *, curved=None, unique=True):
        self.mapping, self.region, self.curved, self.unique = mapping, region, curved, unique
        guess = np.full(region.size, guess, float)
        signed = len(region.A) + (len(curved(tensor(guess))) if curved else 0)
        self.lower = np.r_[region.lower, np.full(len(region.A_eq), -np.inf), np.zeros(signed)]
        self.upper = np.r_[region.upper, np.full(len(region.A_eq) + signed, np.inf)]
        self.bounds = self.lower, self.upper
        rough = self._approach(np.r_[guess, np.ones(len(self.lower) - region.size)])
        root = self._newton(rough)
        assert root is not None, "no solution was found from the guess"
        self.example, self.prices = root[: region.size], root[region.size :]

    def nearest(self, x):
        root = None if self.unique else self._newton(np.r_[x, self.prices])
        return self.example if root is None else Points(self.example, root[: len(x)]).nearest(x)

    def _conditions(self, unknowns):
        region = self.region
        x, prices = unknowns[: region.size], unknowns[region.size :]
        values = tensor(np.vstack([region.A_eq, region.A])) @ x
        values = values - tensor(np.r_[region.b_eq, region.b])
        if self.curved:
            values = torch.cat([values, self.curved(x)])
        (forces,) = torch.autograd.grad(values, x, prices, create_graph=True)
        return torch.cat([self.mapping(x) + forces, -values])

    def _approach(self, unknowns):
        """Least squares on the Fischer-Burmeister residual, keeping strictly inside the bounds."""
        below, above = torch.tensor(np.isfinite(self.lower)), torch.tensor(np.isfinite(self.upper))
        lower, upper = (tensor(np.nan_to_num(bound, posinf=0, neginf=0)) for bound in self.bounds)

        def soft_minimum(a, b):
            return a + b - (a**2 + b**2 + 1e-20).sqrt()

        def residual(z):
            values = self._conditions(z)
            values = torch.where(above, -soft_minimum(upper - z, -values), values)
            return torch.where(below, soft_minimum(z - lower, values), values)

        return scipy.optimize.least_squares(
            lambda z: residual(tensor(z).requires_grad_()).detach().numpy(),
            unknowns.clip(*self.bounds),
            lambda z: linearised(residual, z)[0],
            self.bounds,
            gtol=1e-14,
            max_nfev=300,
        ).x

    def _newton(self, unknowns):
        for _ in range(30):
            unknowns = unknowns.clip(*self.bounds)
            jacobian, values = linearised(self._conditions, unknowns)
            moved = (unknowns - values).clip(*self.bounds)
            free = (self.lower < moved) & (moved < self.upper)
            residual = np.where(free, values, unknowns - moved)
            if largest(residual) < 1e-12:
                return unknowns
            jacobian = np.where(free[:, None], jacobian, np.eye(len(free)))
            if not (np.isfinite(jacobian).all() and np.isfinite(residual).all()):
                break
            unknowns = unknowns - np.linalg.lstsq(jacobian, residual, rcond=1e-13)[0]
        return None
