"""The answers to bilevel problems, by scipy. Torch only evaluates and differentiates.

A convex follower's replies are the points that meet its KKT conditions, provided that it has
multipliers there. Each choice of its active rows thus leaves the leader a smooth program, and the
best of these programs is the optimistic optimum.
"""

from functools import lru_cache, partial
from itertools import combinations

import numpy as np
import scipy.optimize
import torch

STEP = 1e-5
STARTS = 3
TOLERANCE = 1e-8


def follower_best(problem, u):
    """The follower's least cost at u, or inf if it has no feasible reply.

    Where u leaves it none by a hair, as a computed u may, its rows are eased by up to 1e-6.
    """
    u = torch.as_tensor(u, dtype=torch.float64).detach()

    def program(slack, y):
        rows = stacked(problem.follower_rows, u, y)
        return problem.follower_cost(u, y), y[:0], rows - slack

    lower, upper = np.array(problem.follower_box)
    start = np.clip(0.0, lower, upper)
    for slack in (0, 1e-8, 1e-7, 1e-6):
        cost, _ = minimise(torch.vmap(partial(program, slack)), start, lower, upper)
        if cost < np.inf:
            break
    return cost


def best_by_search(problem):
    """The leader's least cost in `search_box`, over all the follower's active sets."""
    return min(cost for cost, _ in candidates(problem))


def candidates(problem, starts=STARTS):
    """Local optima of each active set, as the leader's cost and the point (u, y, multipliers)."""
    random = np.random.default_rng(0)
    n, m = len(problem.leader_box[0]), len(problem.follower_box[0])
    count = len(follower_limits(problem, *torch.zeros(n + m).double().split([n, m])))
    # By Carathéodory's theorem, m of the rows suffice to balance the follower's gradient.
    for size in range(m + 1):
        lower, upper = np.hstack([problem.search_box, problem.follower_box, np.zeros((2, size))])
        upper[n + m :] = np.inf
        for active in combinations(range(count), size):
            program = partial(leader_program, problem, list(active))
            for _ in range(starts):
                start = np.append(random.uniform(*problem.search_box), random.random(m + size))
                yield minimise(program, np.clip(start, lower, upper), lower, upper)


def leader_program(problem, active, points):
    """The leader's cost, equalities and inequalities at a batch of (u, y, multipliers)."""

    def evaluate(u, y):
        leader = problem.leader_cost(u, y), stacked(problem.leader_rows, u, y)
        return *leader, problem.follower_cost(u, y), follower_limits(problem, u, y)

    sizes = [len(problem.leader_box[0]), len(problem.follower_box[0]), len(active)]
    u, y, multipliers = points.split(sizes, 1)
    y = y.clone().requires_grad_()
    cost, rows, follower_cost, limits = torch.vmap(evaluate)(u, y)
    lagrangian = follower_cost.sum() + (multipliers * limits[:, active]).sum()
    (gradient,) = torch.autograd.grad(lagrangian, y)
    others = [row for row in range(limits.shape[1]) if row not in active]
    return (
        cost,
        torch.hstack([gradient, limits[:, active]]),
        torch.hstack([rows, limits[:, others]]),
    )


def follower_limits(problem, u, y):
    """The follower's rows and finite bounds, as one vector that must be ≤ 0."""
    lower, upper = torch.tensor(problem.follower_box, dtype=torch.float64)
    bounds = torch.cat([lower - y, y - upper])[torch.cat([lower, upper]).isfinite()]
    return torch.cat([stacked(problem.follower_rows, u, y), bounds])


def stacked(rows, u, y):
    return torch.stack(rows(u, y)) if rows else y[:0]


def minimise(program, start, lower, upper):
    """A local minimum and its point by SLSQP. The cost is inf if no feasible point is found.

    `program` maps a batch of points to their costs, equalities and inequalities.
    """
    size = len(start)
    steps = STEP * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])

    @lru_cache(1)
    def expansion(*point):
        """The cost and then the margins, which must be ≥ 0, with their central differences."""
        cost, equal, less = program(torch.tensor(point + steps))
        # SLSQP gives up on equalities that repeat each other, but not on pairs of inequalities.
        table = torch.column_stack([cost, equal, -equal, -less]).detach().numpy()
        ahead, behind = np.split(table[1:], 2)
        return table[0], (ahead - behind).T.copy() / (2 * STEP)

    def margins(point):
        return expansion(*point)[0][1:] + TOLERANCE / 100

    def slopes(point):
        return expansion(*point)[1][1:]

    def is_feasible(point):
        return (margins(point) >= -TOLERANCE).all()

    start = restored(margins, slopes, start, lower, upper)
    if (margins(start) < -1e-3).any():
        return np.inf, start
    scale = max(1, np.linalg.norm(expansion(*start)[1][0]))
    point = scipy.optimize.minimize(
        lambda point: expansion(*point)[0][0] / scale,
        start,
        jac=lambda point: expansion(*point)[1][0] / scale,
        method="SLSQP",
        bounds=scipy.optimize.Bounds(lower, upper),
        constraints={"type": "ineq", "fun": margins, "jac": slopes},
        options={"ftol": 1e-11, "maxiter": 60},
    ).x
    return float(expansion(*point)[0][0]) if is_feasible(point) else np.inf, point


def restored(margins, slopes, point, lower, upper):
    """A nearly feasible point, by damped Gauss-Newton steps. These soon stall if there is none."""

    def violation(point):
        return np.linalg.norm(margins(point).clip(max=0))

    for _ in range(30):
        values, before = margins(point), violation(point)
        if not before > 1e-6:
            break
        # Each margin has a slack of its own, which takes up what it has to spare.
        matrix = np.hstack([slopes(point), -np.eye(len(values))])
        least = np.append(lower - point, np.zeros(len(values)))
        most = np.append(upper - point, np.full(len(values), np.inf)) + 1e-12
        fit = scipy.optimize.lsq_linear(matrix, -values, (least, most), "bvls")
        if np.linalg.norm(fit.fun) > 0.99 * before:
            break
        trials = (np.clip(point + fit.x[: len(point)] / 4**k, lower, upper) for k in range(5))
        better = next((trial for trial in trials if violation(trial) < before), None)
        if better is None:
            break
        point = better
    return point
