"""Complementarity problems and variational inequalities, given by their maps."""

from itertools import combinations

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import torch

import torchvi as vi

from .case import (
    Face,
    Family,
    Points,
    Region,
    Roots,
    affine_solutions,
    differences,
    largest,
    margins,
    random,
    tensor,
)

CASES = Family()


def on_orthant(mapping, size, start=None):
    start = None if start is None else tensor(np.full(size, start))
    return lambda: vi.Game.from_map(lambda x, xi: mapping(x), vi.Box(0), shape=size, start=start)


def linear_complementarity(matrix, offset, solution=None):
    M, q = tensor(matrix), tensor(offset)

    def solve():
        if solution is not None:
            return Points(solution)
        return affine_solutions(matrix, offset, Region(len(q), lower=0))

    return on_orthant(lambda x: M @ x + q, len(q)), solve


def membrane(matrix, load, lower, upper):
    """Solve a sparse M-matrix problem between bounds, by the primal-dual active set method."""
    matrix, x = scipy.sparse.csr_array(matrix), np.zeros(len(load))
    for _ in range(len(load)):
        moved = (x - (matrix @ x - load) / matrix.diagonal()).clip(lower, upper)
        if largest(moved - x) < 1e-14:
            return Points(x)
        free = (lower < moved) & (moved < upper)
        x = np.where(free, 0, moved)
        x[free] = scipy.sparse.linalg.spsolve(matrix[free][:, free], (load - matrix @ x)[free])
    raise AssertionError("the active set did not settle")


def kojima_map(second_x3, third_x4, third_constant):
    def mapping(x):
        x1, x2, x3, x4 = x
        return torch.stack(
            [
                3 * x1**2 + 2 * x1 * x2 + 2 * x2**2 + x3 + 3 * x4 - 6,
                2 * x1**2 + x1 + x2**2 + second_x3 * x3 + 2 * x4 - 2,
                3 * x1**2 + x1 * x2 + 2 * x2**2 + 2 * x3 + third_x4 * x4 - third_constant,
                x1**2 + 3 * x2**2 + 2 * x3 + 3 * x4 - 3,
            ]
        )

    return mapping


@CASES.variants(from_zero=0, from_one=1, from_afar=100)
def kojima_shindo(start):
    """Kojima and Shindo: not monotone, with two solutions of which one is degenerate."""
    solutions = Points([1.5**0.5, 0, 0, 0.5], [1, 0, 3, 0])
    return on_orthant(kojima_map(10, 9, 9), 4, start), lambda: solutions


@CASES.add
def josephy():
    """Josephy's example, due to Kojima: not monotone."""
    return on_orthant(kojima_map(3, 3, 1), 4, 0), lambda: Points([1.5**0.5, 0, 0, 0.5])


@CASES.add
def mathiesen():
    """Mathiesen's Walrasian model, with one activity and three prices that sum to 1."""

    def mapping(x, xi):
        activity, good, labour, capital = x
        income = 5 * labour + 3 * capital
        return torch.stack(
            [
                labour + capital - good,
                activity - 0.9 * income / good,
                5 - activity - 0.1 * income / labour,
                3 - activity,
            ]
        )

    def build():
        domain = vi.Product([vi.Box(0), vi.Simplex()], [1, 3])
        return vi.Game.from_map(mapping, domain, shape=4, start=tensor([1, 1 / 3, 1 / 3, 1 / 3]))

    return build, lambda: Points([3, 6 / 12, 1 / 12, 5 / 12])


@CASES.add
def mathiesen_modified():
    """Jiang and Qi's form of Mathiesen's model, solved by (t, 0, 0, 0) for t from 0 to 3."""

    def mapping(x):
        x1, x2, x3, x4 = x
        return torch.stack(
            [
                x3 + x4 - x2,
                x1 - (4.5 * x3 + 2.7 * x4) / (x2 + 1),
                5 - x1 - (0.5 * x3 + 0.3 * x4) / (x3 + 1),
                3 - x1,
            ]
        )

    segment = Region(4, lower=0, upper=3)
    return on_orthant(mapping, 4, 1), lambda: Face([3, 0, 0, 0], np.eye(4)[1:], segment)


@CASES.add
def harker_cournot():
    """After Harker's ten firms in the model of Murphy, Sherali and Soyster."""
    unit_costs = tensor([5, 3, 8, 5, 1, 3, 7, 4, 6, 3])
    elasticities = tensor([1.2, 1, 0.9, 0.6, 1.5, 1, 0.7, 1.1, 0.95, 0.75])

    def mapping(output):
        price = (5000 / output.sum()) ** (1 / 1.2)
        marginal_revenue = price * (1 - output / (1.2 * output.sum()))
        return unit_costs + (10 * output) ** (1 / elasticities) - marginal_revenue

    guess = [7.4, 4.1, 2.6, 0.9, 17.9, 4.1, 1.3, 5.6, 3.2, 1.7]
    return on_orthant(mapping, 10, 1), lambda: Roots(mapping, Region(10, lower=0), guess)


def murty_matrix(size):
    return np.eye(size) + 2 * np.triu(np.ones((size, size)), 1)


@CASES.add
def murty():
    """Murty's triangular problem, on which pivoting takes exponentially many steps."""
    return linear_complementarity(murty_matrix(64), -np.ones(64), np.eye(64)[-1])


@CASES.add
def fathi():
    """Fathi's positive definite counterpart of Murty's problem."""
    factor = murty_matrix(32)
    return linear_complementarity(factor.T @ factor, -np.ones(32), np.eye(32)[0])


@CASES.add
def hilbert_complementarity():
    """Hilbert's matrix of order 6, with a condition number of 1.5e7 and a made right side."""
    matrix = scipy.linalg.hilbert(6)
    return linear_complementarity(matrix, -matrix.sum(1), np.ones(6))


@CASES.variants(from_zero=0, from_two=2)
def watson_exponential(start):
    """Watson's problem, also known as Kanzow's: degenerate, with a map of size e^15 at 0."""
    centre = tensor([-1, 0, 1, 2, 3])

    def mapping(x):
        return 2 * (x - centre) * (x - centre).square().sum().exp()

    return on_orthant(mapping, 5, start), lambda: Points([0, 0, 1, 2, 3])


@CASES.add
def billups():
    """Billups: the residual has a local minimum near the start, far from the only solution."""
    return on_orthant(lambda x: (x - 1) ** 2 - 1.01, 1, 0), lambda: Points([1 + 1.01**0.5])


@CASES.variants(mixed=500, negative=0)
def harker_pang(highest_offset):
    """Harker and Pang's recipe for random monotone problems, with our own draws."""
    draw, size = random(1), 60
    factor, skew = draw.uniform(-5, 5, (size, size)), np.triu(draw.uniform(-5, 5, (size, size)))
    matrix = factor.T @ factor + skew - skew.T + np.diag(draw.uniform(0, 0.3, size))
    return linear_complementarity(matrix, draw.uniform(-500, highest_offset, size))


@CASES.add
def ahn():
    """Ahn's tridiagonal problem, which is not symmetric. No bound binds at its solution."""
    matrix = 4 * np.eye(300) - 2 * np.eye(300, k=1) + np.eye(300, k=-1)
    return linear_complementarity(matrix, -np.ones(300), np.linalg.solve(matrix, np.ones(300)))


@CASES.add
def obstacle():
    """After Dembo and Tulowitzki: a loaded membrane between two obstacles, on a 30 by 30 grid."""
    side = 30
    spacing = 1 / (side + 1)
    grid = spacing * np.arange(1, side + 1)
    waves = np.outer(np.sin(9.2 * grid), np.sin(9.3 * grid)).ravel()
    lower, upper = waves**3, waves**2 + 0.02

    def mapping(x, xi):
        height = x.reshape(side, side)
        framed = torch.nn.functional.pad(height, (1, 1, 1, 1))
        around = framed[:-2, 1:-1] + framed[2:, 1:-1] + framed[1:-1, :-2] + framed[1:-1, 2:]
        return (4 * height - around - spacing**2).flatten()

    def build():
        return vi.Game.from_map(mapping, vi.Box(tensor(lower), tensor(upper)), shape=side**2)

    def solve():
        line = 2 * np.eye(side) - np.eye(side, k=1) - np.eye(side, k=-1)
        laplacian = scipy.sparse.kronsum(line, line)
        return membrane(laplacian, np.full(side**2, spacing**2), lower, upper)

    return build, solve


@CASES.add
def journal_bearing():
    """After Cryer: the oil pressure around a long journal bearing, at 1,000 angles."""
    size = 1000
    spacing = 2 * np.pi / (size + 1)
    film = 1 + 0.8 * np.cos(spacing * (np.arange(size + 1) + 0.5))
    thickness = tensor(film)

    def mapping(pressure):
        slope = torch.nn.functional.pad(pressure, (1, 1)).diff() / spacing
        return (thickness - thickness**3 * slope).diff() / spacing

    def solve():
        cubes = film**3
        bands = [-cubes[1:-1], cubes[:-1] + cubes[1:], -cubes[1:-1]]
        return membrane(scipy.sparse.diags(bands, [-1, 0, 1]), -spacing * np.diff(film), 0, np.inf)

    return on_orthant(mapping, size), solve


@CASES.add
def dantzig_transport():
    """Dantzig's canneries, as shipments and prices. The map is skew, and the shipments vary."""
    freight = 0.09 * np.array([2.5, 1.7, 1.8, 2.5, 1.8, 1.4])
    sent, received = margins(2, 3)
    rows = np.vstack([-sent, received])
    matrix = np.block([[np.zeros((6, 6)), -rows.T], [rows, np.zeros((5, 5))]])
    return linear_complementarity(matrix, np.r_[freight, 350, 600, -325, -300, -275])


@CASES.add
def spatial_prices():
    """After Samuelson, Takayama and Judge: trade between markets at fixed freight. Made data."""
    draw = random(2)
    sent, received = margins(6, 8)
    supply = np.diag(draw.uniform(1, 3, 6)) + draw.uniform(0, 0.15, (6, 6))
    demand = np.diag(draw.uniform(1, 4, 8)) + draw.uniform(0, 0.1, (8, 8))
    matrix = sent.T @ supply @ sent + received.T @ demand @ received
    margin = received.T @ draw.uniform(150, 300, 8) - sent.T @ draw.uniform(10, 25, 6)
    return linear_complementarity(matrix, draw.randint(1, 6, 48) - margin)


@CASES.add
def braess():
    """Braess's network with its extra road, in the flows on three routes."""
    routes = tensor([[1, 0, 1], [1, 0, 0], [0, 1, 0], [0, 1, 1], [0, 0, 1]])
    slopes, free_times = tensor([10, 1, 1, 10, 1]), tensor([0, 50, 50, 0, 10])

    def times(flows, xi):
        return routes.T @ (free_times + slopes * (routes @ flows))

    def build():
        return vi.Game.from_map(times, vi.Simplex(6), shape=3, start=tensor([3, 3, 0]))

    return build, lambda: Points([2, 2, 2])


@CASES.add
def dafermos():
    """Dafermos's two towns, where opposing traffic slows each direction unequally."""
    slopes = tensor(
        [[10, 0, 0, 5, 0], [0, 15, 0, 0, 5], [0, 0, 20, 0, 0], [2, 0, 0, 20, 0], [0, 1, 0, 0, 25]]
    )
    free_times = tensor([1000, 950, 3000, 1000, 1300])

    def build():
        demands = vi.Product([vi.Simplex(210), vi.Simplex(120)], [3, 2])
        return vi.Game.from_map(lambda x, xi: slopes @ x + free_times, demands, shape=5)

    return build, lambda: Points([120, 90, 0, 70, 50])


@CASES.add
def grid_traffic():
    """Wardrop's equilibrium on a grid with quartic delays, in 20 route flows. Made data."""
    links, steps = {}, []
    for route, eastward in enumerate(combinations(range(6), 3)):
        for step in range(6):
            link = step, sum(earlier < step for earlier in eastward), step in eastward
            steps.append((links.setdefault(link, len(links)), route))
    incidence = np.zeros((len(links), 20))
    incidence[tuple(np.transpose(steps))] = 1
    draw, routes = random(3), tensor(incidence)
    free_times, capacities = tensor(draw.uniform(1, 4, 24)), tensor(draw.uniform(1, 3, 24))

    def times(flows):
        return routes.T @ (free_times * (1 + 0.15 * (routes @ flows / capacities) ** 4))

    def build():
        return vi.Game.from_map(lambda x, xi: times(x), vi.Simplex(10), shape=20)

    def solve():
        # The flows on links are unique, but many flows on routes give them.
        region = Region(20, lower=0, A_eq=np.ones(20), b_eq=10)
        return Face(Roots(times, region, 0.5).example, incidence, region)

    return build, solve


@CASES.add
def hansen_koopmans():
    """After Hansen and Koopmans: an invariant capital stock, with its prices and rents."""
    used = tensor([[2] * 10, [3, 3, 2, 2, 1, 1, 1, 0.5, 1, 0.5]])
    left = tensor([[1.5] * 6 + [4, 3, 1.5, 1.5], [2.7, 2.7, 1.8, 1.8, 0.9, 0.9, 0.9, 0.4, 2, 1.5]])
    resources = tensor([[1] * 10, [0.5, 1.5, 1.5, 0.5, 0.5, 1.5, 1.5, 0.5, 0.5, 1.5]])
    yields = tensor(scipy.linalg.block_diag([1, 2.5], [2.5, 1], [2, 3, 0, 0, 0, 0]))

    def mapping(x):
        levels, prices, rents = x.split([10, 2, 2])
        goods = yields @ levels
        marginal_utility = yields.T @ (0.2 * (goods**0.2).prod() / goods)
        losses = (used - 0.7 * left).T @ prices + resources.T @ rents - marginal_utility
        return torch.cat([losses, (left - used) @ levels, 0.8 - resources @ levels])

    def solve():
        return Roots(mapping, Region(14, lower=0), 0.1, unique=False)

    return on_orthant(mapping, 14, [0.3] * 10 + [0] * 4), solve


@CASES.add
def scarf_cycle():
    """Scarf's three traders, whose prices circle the equilibrium for ever. A made start."""

    def excess_supply(prices, xi):
        bundles = prices / (prices + prices.roll(-1))
        return 1 - bundles - bundles.roll(1)

    def build():
        return vi.Game.from_map(excess_supply, vi.Simplex(), shape=3, start=tensor([0.5, 0.3, 0.2]))

    return build, lambda: Points(np.full(3, 1 / 3))


@CASES.add
def degenerate_complementarity():
    """Made data: for a third of the variables, both they and the map vanish at the solution."""
    draw = random(4)
    factor, skew = draw.randn(30, 30), draw.randn(30, 30)
    matrix = factor.T @ factor / 30 + skew - skew.T
    solution, slack = np.r_[draw.uniform(1, 5, 10), np.zeros(20)], np.repeat([0, 0, 1], 10)
    return linear_complementarity(matrix, slack - matrix @ solution, solution)


@CASES.add
def floating_string():
    """Made data: a free string under loads that balance, so that the solutions form a ray."""
    stiffness = differences(40).T @ differences(40)
    return linear_complementarity(stiffness, stiffness @ random(5).randint(-9, 10, 40))
