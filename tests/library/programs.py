"""Linear and quadratic programs, as games of one player."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch

import torchvi as vi

from .case import (
    Family,
    Points,
    Region,
    affine_solutions,
    differences,
    gradient,
    linear_solutions,
    linearised,
    margins,
    random,
    tensor,
)

CASES = Family()


def minimise(cost, size, domain=None, start=None, *, shared=None, shared_equal=None):
    """The game of one player "x", whose cost and constraints are functions of its own vector."""
    start = None if start is None else tensor(np.full(size, start))
    return vi.Game(
        {"x": vi.Player(lambda x, xi: cost(x["x"]), domain, shape=size, start=start)},
        shared=shared and (lambda x: shared(x["x"])),
        shared_equal=shared_equal and (lambda x: shared_equal(x["x"])),
    )


def with_prices(cost, region, start=None):
    """Bounds as a box, and the other rows as shared constraints."""
    A, b, A_eq, b_eq = map(tensor, (region.A, region.b, region.A_eq, region.b_eq))
    return minimise(
        cost,
        region.size,
        vi.Box(tensor(region.lower), tensor(region.upper)),
        start,
        shared=(lambda x: A @ x - b) if len(b) else None,
        shared_equal=(lambda x: A_eq @ x - b_eq) if len(b_eq) else None,
    )


def on_polyhedron(cost, region, start=None):
    """All the constraints as the player's domain."""
    names = ("A", "b", "A_eq", "b_eq", "lower", "upper")
    given = {name: tensor(getattr(region, name)) for name in names if len(getattr(region, name))}
    return minimise(cost, region.size, vi.Polyhedron(**given), start)


def linear(costs, region, form=with_prices, solve=None):
    c = tensor(costs)
    return lambda: form(lambda x: c @ x, region), solve or (lambda: linear_solutions(costs, region))


def quadratic_solutions(cost, region):
    return affine_solutions(*linearised(gradient(cost), np.zeros(region.size)), region)


def quadratic(cost, region, start=None, form=with_prices):
    return lambda: form(cost, region, start), lambda: quadratic_solutions(cost, region)


def least_norm(weights, target, rows, limits):
    """The minimum of the sum of weights·(x - target)² where rows @ x = limits."""
    rows = scipy.sparse.csr_array(rows)
    system = scipy.sparse.bmat([[scipy.sparse.diags(weights), rows.T], [rows, None]], "csc")
    return Points(
        scipy.sparse.linalg.spsolve(system, np.r_[weights * target, limits])[: len(weights)]
    )


@CASES.add
def beale_cycling():
    """Beale's program, on which the simplex method cycles."""
    rows = [[0.25, -60, -0.04, 9], [0.5, -90, -0.02, 3], [0, 0, 1, 0]]
    return linear([-0.75, 150, -0.02, 6], Region(4, rows, [0, 0, 1], lower=0))


@CASES.add
def kuhn_cycling():
    """Kuhn's cycling program, whose solutions are unbounded."""
    rows = [[-2, -9, 1, 9], [1 / 3, 1, -1 / 3, -2], [2, 3, -1, -12]]
    return linear([-2, -3, 1, 12], Region(4, rows, [0, 0, 2], lower=0), on_polyhedron)


@CASES.add
def klee_minty():
    """Klee and Minty's squashed cube, in 10 dimensions."""
    index = np.arange(10)
    rows = np.tril(2.0 ** (index[:, None] - index + 1), -1) + np.eye(10)
    region = Region(10, rows, 5.0 ** (index + 1), lower=0)
    return linear(-(2.0 ** index[::-1]), region, solve=lambda: Points(5.0**10 * np.eye(10)[-1]))


@CASES.add
def assignment():
    """Made data: 8 workers for 8 jobs, with tied costs, degenerate vertices and a spare row."""
    region = Region(64, lower=0, A_eq=np.vstack(margins(8, 8)), b_eq=1)
    return linear(random(1).randint(1, 4, 64), region)


@CASES.add
def degenerate_transport():
    """After Hitchcock, with made data: supplies and demands whose partial sums agree."""
    totals = [20, 30, 50, 40, 10, 10, 30, 25, 25, 40]
    region = Region(24, lower=0, A_eq=np.vstack(margins(4, 6)), b_eq=totals)
    return linear(random(2).randint(1, 20, 24), region, on_polyhedron)


@CASES.add
def diet():
    """After Chvátal's diet: six foods, for energy, protein and calcium."""
    contents = np.array(
        [[110, 205, 160, 160, 420, 260], [4, 32, 13, 8, 4, 14], [2, 12, 54, 285, 22, 80]]
    )
    region = Region(6, -contents, [-2000, -55, -800], lower=0, upper=[4, 3, 2, 8, 2, 2])
    return linear([3, 24, 13, 9, 20, 19], region)


@CASES.add
def optimal_face():
    """Made data: the cost is a sum of three rows, so a face of nine dimensions is optimal."""
    draw = random(3)
    rows = draw.randint(-5, 6, (30, 12))
    slack = np.r_[np.zeros(3), draw.randint(1, 6, 27)]
    return linear(-rows[:3].sum(0), Region(12, rows, rows @ draw.randint(-4, 5, 12) + slack))


@CASES.add
def redundant_and_fixed():
    """Made data: half the equalities follow from the rest, and four variables are fixed."""
    draw = random(4)
    rows, inside = draw.randint(-3, 4, (5, 20)), draw.randint(1, 5, 20)
    rows = np.vstack([rows, rows[0], draw.randint(-2, 3, (4, 5)) @ rows])
    fixed = np.arange(20) % 5 == 0
    lower, upper = np.where(fixed, inside, 0), np.where(fixed, inside, 10)
    region = Region(20, lower=lower, upper=upper, A_eq=rows, b_eq=rows @ inside)
    return linear(draw.randn(20), region)


@CASES.variants(rows=(5, 0), columns=(0, 4), both=(4, 4))
def badly_scaled(decades):
    """Made data: a benign program, in units that span 8 or 10 orders of magnitude."""
    draw = random(5)
    rows, limits, costs = draw.rand(15, 20), draw.uniform(5, 10, 15), -draw.uniform(1, 2, 20)
    row_units = draw.permutation(np.logspace(-decades[0], decades[0], 15))
    units = draw.permutation(np.logspace(-decades[1], decades[1], 20))

    def solve():
        # Random data have a single solution, which is safest found in the benign units.
        return Points(linear_solutions(costs, Region(20, rows, limits, lower=0)).example / units)

    region = Region(20, row_units[:, None] * rows * units, row_units * limits, lower=0)
    return linear(costs * units, region, solve=solve)


@CASES.add
def hs21():
    """Hock and Schittkowski 21."""
    region = Region(2, [-10, 1], -10, lower=[2, -50], upper=50)
    return quadratic(lambda x: 0.01 * x[0] ** 2 + x[1] ** 2 - 100, region, -1)


@CASES.add
def hs35():
    """Hock and Schittkowski 35, due to Beale."""

    def cost(x):
        a, b, c = x
        return 9 - 8 * a - 6 * b - 4 * c + 2 * a**2 + 2 * b**2 + c**2 + 2 * a * (b + c)

    return quadratic(cost, Region(3, [1, 1, 2], 3, lower=0), 0.5, on_polyhedron)


def chained_squares(weight, first_limit, bound, start):
    def cost(x):
        return (weight * x[0] - x[1]) ** 2 + (x[1] + x[2] - 2) ** 2 + (x[3:] - 1).square().sum()

    rows = [[1, 3, 0, 0, 0], [0, 0, 1, 1, -2], [0, 1, 0, 0, -1]]
    region = Region(5, lower=-bound, upper=bound, A_eq=rows, b_eq=[first_limit, 0, 0])
    return quadratic(cost, region, start)


@CASES.add
def hs51():
    """Hock and Schittkowski 51: a singular cost, with multipliers that vanish."""
    return chained_squares(1, 4, np.inf, [2.5, 0.5, 2, -1, 0.5])


@CASES.add
def hs52():
    """Hock and Schittkowski 52."""
    return chained_squares(4, 0, np.inf, 2)


@CASES.add
def hs53():
    """Hock and Schittkowski 53."""
    return chained_squares(1, 0, 10, 2)


@CASES.add
def hs76():
    """Hock and Schittkowski 76."""

    def cost(x):
        a, b, c, d = x
        return a**2 + b**2 / 2 + c**2 + d**2 / 2 - a * c + c * d - a - 3 * b + c - d

    rows = [[1, 2, 1, 1], [3, 1, 2, -1], [0, -1, -4, 0]]
    return quadratic(cost, Region(4, rows, [5, 4, -1.5], lower=0), 0.5)


@CASES.add
def hs118():
    """Hock and Schittkowski 118: three plants over five periods, with an almost linear cost."""
    slopes, curvatures = tensor([2.3, 1.7, 2.2] * 5), tensor([1e-4, 1e-4, 1.5e-4] * 5)
    ramps = np.kron(differences(5), np.eye(3))
    region = Region(
        15,
        np.vstack([ramps, -ramps, -margins(5, 3)[0]]),
        [6, 7, 6] * 4 + [7] * 12 + [-60, -50, -70, -85, -100],
        lower=[8, 43, 3] + [0] * 12,
        upper=[21, 57, 16] + [90, 120, 60] * 4,
    )
    start = [20, 55, 15] + [20, 60, 20] * 4
    return quadratic(lambda x: slopes @ x + curvatures @ x**2, region, start)


@CASES.add
def hs268():
    """Schittkowski 268: ill-conditioned least squares, with a row that binds at no price."""
    design = tensor(
        [
            [-74, 80, 18, -11, -4],
            [14, -69, 21, 28, 0],
            [66, -72, -5, 7, 1],
            [-12, 66, -30, -23, 3],
            [3, 8, -7, -4, 1],
            [4, -12, 4, 4, 0],
        ]
    )
    observed = tensor([51, -61, -56, 69, 10, -12])
    rows = [
        [1, 1, 1, 1, 1],
        [-10, -10, 3, -5, -4],
        [8, -1, 2, 5, -3],
        [-8, 1, -2, -5, 3],
        [4, 2, -3, 5, -1],
    ]
    region = Region(5, rows, [5, -20, 40, -11, 30])
    build, _ = quadratic(lambda x: (design @ x - observed).square().sum(), region, 1)
    return build, lambda: Points([1, 2, -1, 3, -4])


@CASES.variants(one=50, two=25, three=75)
def cvxqp(equalities):
    """Gould's CVXQP1 to CVXQP3 with 100 variables, as in Maros and Mészáros's set."""
    index, unit = np.arange(1, 101), np.eye(100)
    second, third = torch.tensor((2 * index - 1) % 100), torch.tensor((3 * index - 1) % 100)
    rows = (unit + 2 * unit[(4 * index - 1) % 100] + 3 * unit[(5 * index - 1) % 100])[:equalities]
    region, weights = Region(100, lower=0.1, upper=10, A_eq=rows, b_eq=6), tensor(index / 2)
    return quadratic(lambda x: weights @ (x + x[second] + x[third]) ** 2, region, 0.5)


@CASES.add
def genhs28():
    """GENHS28 of Maros and Mészáros's set, which extends Hock and Schittkowski 28."""
    rows = np.eye(8, 10) + 2 * np.eye(8, 10, 1) + 3 * np.eye(8, 10, 2)
    region = Region(10, A_eq=rows, b_eq=1)
    return quadratic(lambda x: (x[:-1] + x[1:]).square().sum(), region, [-4] + [1] * 9)


@CASES.add
def liswet():
    """After Li and Swetits's LISWET1: the convex sequence of 200 nearest to a rough root."""
    size = 200
    target = tensor(np.linspace(0, 1, size) ** 0.5 + 0.1 * np.sin(np.arange(1, size + 1)))

    def cost(x):
        return (x - target).square().sum() / 2

    def build():
        return minimise(cost, size, shared=lambda x: -x.diff(n=2))

    return build, lambda: quadratic_solutions(cost, Region(size, -differences(size, 2)))


@CASES.add
def yao():
    """After YAO of Maros and Mészáros's set: a convex fit to a sine, pinned at its ends."""
    target = tensor(np.sin(np.arange(1, 103) / 101))
    lower, upper = [0.08] + [-np.inf] * 99 + [0, 0], [np.inf] * 100 + [0, 0]
    region = Region(102, -differences(102, 2), lower=lower, upper=upper)
    return quadratic(lambda x: (x - target).square().sum() / 2, region)


@CASES.add
def zecevic2():
    """Zečević's second problem, which is linear in one variable."""
    region = Region(2, [[1, 1], [1, 4]], [2, 4], lower=0, upper=10)
    return quadratic(lambda x: 2 * x[1] ** 2 - 2 * x[0] - 3 * x[1], region, [0.1, -0.1])


@CASES.add
def tame():
    """TAME of Maros and Mészáros's set."""
    return quadratic(lambda x: (x[0] - x[1]) ** 2, Region(2, lower=0, A_eq=[1, 1], b_eq=1))


@CASES.add
def qptest():
    """QPTEST of Maros and Mészáros's set."""

    def cost(x):
        return 1.5 * x[0] - 2 * x[1] + 4 * x[0] ** 2 + 2 * x[0] * x[1] + 5 * x[1] ** 2

    region = Region(2, [[-2, -1], [-1, 2]], [-2, 6], lower=0, upper=[20, np.inf])
    return quadratic(cost, region, form=on_polyhedron)


@CASES.add
def dtoc3():
    """After Coleman and Liao's DTOC3: steer an oscillator for 333 periods, in 999 variables."""
    periods = 333
    step = 1 / periods
    weights = np.tile([6, 2, 1], periods) * step / 2
    initial, penalties = tensor([[15, 5]]), tensor(weights)

    def dynamics(x):
        control, states = x.reshape(periods, 3)[:, 0], x.reshape(periods, 3)[:, 1:]
        position, speed = torch.cat([initial, states[:-1]]).T
        moved = torch.stack([position + step * speed, speed + step * (control - position)], 1)
        return (moved - states).flatten()

    def solve():
        rows = np.kron(np.eye(periods), [[0, 1, 0], [-step, 0, 1]])
        rows -= np.kron(np.eye(periods, k=-1), [[0, 1, step], [0, -step, 1]])
        limits = np.r_[15 + 5 * step, 5 - 15 * step, np.zeros(2 * periods - 2)]
        return least_norm(weights, 0, rows, limits)

    return lambda: minimise(lambda x: penalties @ x**2, 3 * periods, shared_equal=dynamics), solve


@CASES.add
def grid_flow():
    """After AUG2DC: the flows nearest to 1 that drain a unit from each cell of a grid."""
    side = 22
    half = side * (side + 1)

    def imbalance(x):
        across, down = x[:half].reshape(side, side + 1), x[half:].reshape(side + 1, side)
        return (across.diff(dim=1) + down.diff(dim=0) - 1).flatten()

    def build():
        return minimise(lambda x: (x - 1).square().sum() / 2, 2 * half, shared_equal=imbalance)

    def solve():
        line, unit = differences(side + 1), np.eye(side)
        rows = np.hstack([np.kron(unit, line), np.kron(line, unit)])
        return least_norm(np.ones(2 * half), 1, rows, np.ones(side**2))

    return build, solve


@CASES.add
def portfolio():
    """After Markowitz, with made data: 50 capped assets, and a covariance of rank 29."""
    draw = random(6)
    history = 0.01 + 0.04 * draw.randn(30, 3) @ draw.rand(3, 50) + 0.02 * draw.randn(30, 50)
    means, covariance = history.mean(0), tensor(np.cov(history.T))
    required, returns = np.quantile(means, 0.7), tensor(means)

    def variance(x):
        return x @ covariance @ x

    def build():
        weights = vi.BoxSection(0, 0.15, 1, 1)
        return minimise(variance, 50, weights, shared=lambda x: required - returns @ x)

    region = Region(50, -means, -required, lower=0, upper=0.15, A_eq=np.ones(50), b_eq=1)
    return build, lambda: quadratic_solutions(variance, region)


@CASES.variants(linear=False, gaussian=True)
def svm_dual(gaussian):
    """Cortes and Vapnik's dual, on made data. The linear kernel has rank 4."""
    labels = np.resize([1.0, -1.0], 60)
    features = random(7).randn(60, 4) + 0.5 * labels[:, None]
    distances = ((features[:, None] - features) ** 2).sum(2)
    kernel = np.exp(-distances / 8) if gaussian else features @ features.T
    matrix = tensor(np.outer(labels, labels) * kernel)

    def cost(x):
        return x @ matrix @ x / 2 - x.sum()

    region = Region(60, lower=0, upper=10, A_eq=labels)
    return (
        lambda: minimise(cost, 60, vi.BoxSection(0, 10, tensor(labels), 0)),
        lambda: quadratic_solutions(cost, region),
    )
