"""Convex programs whose costs or constraints have kinks, spelled in many ways."""

import numpy as np
import scipy.linalg
import torch
from torch.nn import functional

import torchvi as vi

from .case import (
    Face,
    Family,
    Points,
    Region,
    Roots,
    affine_solutions,
    differences,
    gradient,
    random,
    tensor,
)
from .nonlinear import rosen_suzuki_constraints, rosen_suzuki_cost
from .programs import minimise

CASES = Family()


def sum_of_maxima(pieces, hessian=0, slope=0, shown=None):
    """The minima of a quadratic plus the summed entrywise maximum of all `rows @ x - limits`."""
    terms, size = pieces[0][0].shape
    region = Region(
        size + terms,
        np.vstack([np.hstack([rows, -np.eye(terms)]) for rows, _ in pieces]),
        np.concatenate([np.full(terms, limits, float) for _, limits in pieces]),
    )
    matrix = scipy.linalg.block_diag(np.full((size, size), hessian), np.zeros((terms, terms)))
    return affine_solutions(
        matrix, np.r_[np.full(size, slope), np.ones(terms)], region, shown or size
    )


def absolute(rows, limits=0):
    return [(rows, limits), (-rows, -limits)]


def minimax(pieces, guess):
    """The only minimum of the largest of some smooth functions, through its epigraph."""
    size = len(guess) + 1
    roots = Roots(
        lambda z: tensor(np.eye(size)[-1]),
        Region(size),
        np.r_[guess, pieces(tensor(guess)).max().item()],
        curved=lambda z: pieces(z[:-1]) - z[-1],
    )
    return Points(roots.example[:-1])


def regression(seed, count, size):
    """Made data with an intercept and heavy-tailed errors."""
    draw = random(seed)
    design = np.c_[np.ones(count), draw.randn(count, size - 1)]
    return design, design @ draw.uniform(-3, 3, size) + draw.standard_t(2, count)


@CASES.add
def least_deviations():
    """Least absolute deviations, on made data."""
    design, observed = regression(1, 60, 6)
    A, y = tensor(design), tensor(observed)
    return (
        lambda: minimise(lambda x: functional.l1_loss(A @ x, y), 6),
        lambda: sum_of_maxima(absolute(design, observed)),
    )


@CASES.add
def chebyshev_fit():
    """The best uniform fit of degree 6 to Runge's function, in monomials at 41 points."""
    grid = np.linspace(-1, 1, 41)
    design, observed = np.vander(grid, 7), 1 / (1 + 25 * grid**2)
    A, y = tensor(design), tensor(observed)

    def solve():
        rows = zip(design[:, None], observed, strict=True)
        return sum_of_maxima([piece for row in rows for piece in absolute(*row)])

    return lambda: minimise(lambda x: torch.linalg.vector_norm(A @ x - y, torch.inf), 7), solve


@CASES.add
def lasso():
    """Tibshirani's lasso, on made data with more features than observations."""
    draw = random(2)
    design = draw.randn(25, 50) + 0.5 * draw.randn(25, 1)
    observed = design[:, :5] @ [3, -2, 1.5, 1, -0.5] + 0.3 * draw.randn(25)
    A, y = tensor(design), tensor(observed)
    return (
        lambda: minimise(lambda x: (A @ x - y).square().sum() / 2 + 2 * x.norm(p=1), 50),
        lambda: sum_of_maxima(absolute(2 * np.eye(50)), design.T @ design, -observed @ design),
    )


@CASES.add
def hinge_svm():
    """Cortes and Vapnik's soft margin, on made data. The last weight is the free intercept."""
    labels = np.resize([1.0, -1.0], 60)
    signed = labels[:, None] * np.c_[random(3).randn(60, 5) + 0.5 * labels[:, None], np.ones(60)]
    A = tensor(signed)
    return (
        lambda: minimise(lambda x: x[:-1].square().sum() / 2 + torch.relu(1 - A @ x).sum(), 6),
        lambda: sum_of_maxima([(-signed, -1), (0 * signed, 0)], np.diag([1] * 5 + [0])),
    )


@CASES.add
def quantile_regression():
    """Koenker and Bassett's regression for the 0.9 quantile, on made data."""
    design, observed = regression(4, 80, 4)
    A, y = tensor(design), tensor(observed)

    def cost(x):
        residual = y - A @ x
        return torch.maximum(0.9 * residual, -0.1 * residual).mean()

    pieces = [(weight * design, weight * observed) for weight in (-0.9, 0.1)]
    return lambda: minimise(cost, 4), lambda: sum_of_maxima(pieces)


@CASES.add
def total_variation():
    """After Rudin, Osher and Fatemi: denoise a made signal of steps."""
    signal = np.repeat([0, 2, -1, 1, 3], 20) + 0.4 * random(5).randn(100)
    y = tensor(signal)
    return (
        lambda: minimise(lambda x: (x - y).square().sum() / 2 + 1.5 * x.diff().abs().sum(), 100),
        lambda: sum_of_maxima(absolute(1.5 * differences(100)), np.eye(100), -signal),
    )


def huber_by_where(fitted, observed, width):
    size = (fitted - observed).abs()
    return torch.where(size <= width, size**2 / 2, width * (size - width / 2)).sum()


def huber_by_name(fitted, observed, width):
    return functional.huber_loss(fitted, observed, reduction="sum", delta=width)


@CASES.variants(where=huber_by_where, functional=huber_by_name)
def huber(loss):
    """Huber's regression with a narrow quadratic zone, on made data."""
    design, observed = regression(6, 50, 5)
    A, y = tensor(design), tensor(observed)

    def solve():
        # Each residual splits into a part that is squared and an outlier that is not.
        widened, outliers = np.c_[design, np.eye(50)], 0.1 * np.eye(55)[5:]
        return sum_of_maxima(absolute(outliers), widened.T @ widened, -observed @ widened, shown=5)

    return lambda: minimise(lambda x: loss(A @ x, y, 0.1), 5), solve


@CASES.add
def maxquad():
    """Lemaréchal's MAXQUAD: the largest of five quadratics, of which four meet at the minimum."""
    index, piece = np.arange(1, 11), np.arange(1, 6)[:, None]
    pattern = np.triu(np.exp(index[:, None] / index) * np.cos(index[:, None] * index), 1)
    pattern += pattern.T
    diagonal = np.diag(index / 10 + np.abs(pattern).sum(1))
    A = tensor([sine * pattern + abs(sine) * diagonal for sine in np.sin(piece)])
    b = tensor(np.exp(index / piece) * np.sin(index * piece))

    def pieces(x):
        return (A @ x - b) @ x

    def build():
        return minimise(lambda x: pieces(x).max(), 10, start=1)

    return build, lambda: minimax(pieces, np.zeros(10))


def charalambous_bandler(x, first):
    return torch.stack([first, (2 - x).square().sum(), 2 * (x[1] - x[0]).exp()])


@CASES.add
def cb2():
    """Charalambous and Bandler's CB2."""

    def pieces(x):
        return charalambous_bandler(x, x[0] ** 2 + x[1] ** 4)

    def build():
        return minimise(lambda x: pieces(x).amax(), 2, start=[1, -0.1])

    return build, lambda: minimax(pieces, [1.14, 0.9])


@CASES.add
def cb3():
    """Charalambous and Bandler's CB3."""

    def cost(x):
        return charalambous_bandler(x, x[0] ** 4 + x[1] ** 2).max(dim=0).values

    return lambda: minimise(cost, 2, start=2), lambda: Points([1, 1])


@CASES.add
def dem():
    """Demyanov and Malozemov's DEM."""

    def cost(x):
        return torch.max(5 * abs(x[0]) + x[1], x @ x + 4 * x[1])

    return lambda: minimise(cost, 2, start=1), lambda: Points([0, -3])


@CASES.add
def ql():
    """QL of Lukšan and Vlček's collection."""

    def cost(x):
        return x @ x + 10 * torch.maximum(4 - 4 * x[0] - x[1], 6 - x[0] - 2 * x[1]).clamp(min=0)

    return lambda: minimise(cost, 2, start=[-1, 5]), lambda: Points([1.2, 2.4])


@CASES.add
def lq():
    """LQ of Lukšan and Vlček's collection."""

    def cost(x):
        return functional.relu(x @ x - 1) - x.sum()

    return lambda: minimise(cost, 2, start=-0.5), lambda: Points([0.5**0.5] * 2)


@CASES.add
def mifflin1():
    """Mifflin's first problem, which starts on its curved kink."""

    def cost(x):
        return 20 * (x @ x - 1).clamp_min(0) - x[0]

    return lambda: minimise(cost, 2, start=[0.8, 0.6]), lambda: Points([1, 0])


@CASES.add
def rosen_suzuki_minimax():
    """After Rosen and Suzuki: Hock and Schittkowski 43, with an exact penalty."""

    def cost(x):
        return rosen_suzuki_cost(x) + 10 * rosen_suzuki_constraints(x).clamp(min=0).max()

    return lambda: minimise(cost, 4, start=0), lambda: Points([0, 1, 2, -1])


@CASES.add
def goffin():
    """Goffin's problem: all 50 pieces meet along the line of constant vectors."""
    return (
        lambda: minimise(lambda x: 50 * x.max() - x.sum(), 50, start=np.arange(50) - 24.5),
        lambda: Face(np.zeros(50), differences(50), Region(50)),
    )


@CASES.add
def mxhilb():
    """After MXHILB, at order 6, since at the usual 50 rounding hides where the minimum is."""
    hilbert = tensor(scipy.linalg.hilbert(6))
    return (
        lambda: minimise(lambda x: (hilbert @ x).abs().amax(), 6, start=1),
        lambda: Points(np.zeros(6)),
    )


@CASES.variants(between_sites=1, at_a_site=4)
def fermat_weber(last_weight):
    """Weber's location problem, with made sites of which one is the default start."""
    sites = tensor([[0, 0], [4, 0], [1, 5], [-2, 3], [3, 3]])
    weights = tensor([1, 1, 1, 1, last_weight])

    def cost(x):
        return weights @ torch.linalg.norm(x - sites, dim=1)

    def solve():
        # A site with half the weight is the solution, by Witzgall's majority theorem.
        return Points([3, 3]) if last_weight >= 4 else Roots(gradient(cost), Region(2), [1, 2])

    return lambda: minimise(cost, 2), solve


@CASES.add
def ramp_limits():
    """Made data: follow a load for 24 hours, with the limits on ramping written with abs."""
    load = 50 + 30 * np.sin(np.arange(24) / 2.5) + 8 * random(7).randn(24)
    wanted = tensor(load)

    def cost(x):
        return functional.mse_loss(x, wanted)

    def build():
        return minimise(cost, 24, vi.Box(20, 75), shared=lambda x: x.diff().abs() - 6)

    region = Region(24, np.vstack([differences(24), -differences(24)]), 6, lower=20, upper=75)
    return build, lambda: affine_solutions(np.eye(24), -load, region)
