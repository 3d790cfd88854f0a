"""Smooth nonlinear programs, as games of one player."""

import numpy as np
import scipy.optimize
import scipy.special
import torch

import torchvi as vi

from .case import Family, Points, Region, Roots, gradient, random, tensor
from .programs import minimise, with_prices

CASES = Family()


def smooth(cost, region, curved, start, guess):
    """A program on a box with `curved(x) ≤ 0`, whose only solution is near `guess`."""

    def build():
        box = vi.Box(tensor(region.lower), tensor(region.upper))
        return minimise(cost, region.size, box, start, shared=curved)

    return build, lambda: Roots(gradient(cost), region, guess, curved=curved)


def rosen_suzuki_cost(x):
    a, b, c, d = x
    return a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d


def rosen_suzuki_constraints(x):
    a, b, c, d = x
    return torch.stack(
        [
            a**2 + b**2 + c**2 + d**2 + a - b + c - d - 8,
            a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d - 10,
            2 * a**2 + b**2 + c**2 + 2 * a - b - d - 5,
        ]
    )


@CASES.add
def hs43():
    """Hock and Schittkowski 43, due to Rosen and Suzuki."""

    def build():
        return minimise(rosen_suzuki_cost, 4, start=0, shared=rosen_suzuki_constraints)

    return build, lambda: Points([0, 1, 2, -1])


@CASES.add
def hs64():
    """Hock and Schittkowski 64: steep at the start, and flat at the solution."""
    slopes, loads, uses = (
        tensor([5, 20, 10]),
        tensor([50000, 72000, 144000]),
        tensor([[4, 32, 120]]),
    )
    return smooth(
        lambda x: (slopes * x + loads / x).sum(),
        Region(3, lower=1e-5),
        lambda x: uses @ (1 / x) - 1,
        start=1,
        guess=[108.7, 85.1, 204.3],
    )


@CASES.add
def hs65():
    """Hock and Schittkowski 65."""
    return smooth(
        lambda x: (x[0] - x[1]) ** 2 + (x[0] + x[1] - 10) ** 2 / 9 + (x[2] - 5) ** 2,
        Region(3, lower=[-4.5, -4.5, -5], upper=[4.5, 4.5, 5]),
        lambda x: x.square().sum(0, keepdim=True) - 48,
        start=[-5, 5, 0],
        guess=[3.65, 3.65, 4.62],
    )


@CASES.add
def hs66():
    """Hock and Schittkowski 66: a linear cost under exponential constraints."""
    return smooth(
        lambda x: 0.2 * x[2] - 0.8 * x[0],
        Region(3, lower=0, upper=[100, 100, 10]),
        lambda x: x[:2].exp() - x[1:],
        start=[0, 1.05, 2.9],
        guess=[0.18, 1.2, 3.33],
    )


@CASES.add
def hs112():
    """Hock and Schittkowski 112: a chemical equilibrium, with some species in traces."""
    energies = -tensor([6.089, 17.164, 34.054, 5.914, 24.721, 14.986, 24.1, 10.708, 26.662, 22.179])
    atoms = [
        [1, 2, 2, 0, 0, 1, 0, 0, 0, 1],
        [0, 0, 0, 1, 2, 1, 1, 0, 0, 0],
        [0, 0, 1, 0, 0, 0, 1, 1, 2, 1],
    ]
    region = Region(10, lower=1e-6, A_eq=atoms, b_eq=[2, 1, 1])

    def cost(x):
        return x @ (energies + (x / x.sum()).log())

    return lambda: with_prices(cost, region, 0.1), lambda: Roots(gradient(cost), region, 0.1)


@CASES.add
def loaded_die():
    """Jaynes's die: the most entropy with a mean of 4.5."""
    faces = np.arange(1, 7)
    spots = tensor(faces)

    def build():
        return minimise(
            lambda p: p @ p.log(), 6, vi.Simplex(), shared_equal=lambda p: spots @ p - 4.5
        )

    def solve():
        def tilted(rate):
            return scipy.special.softmax(rate * faces)

        rate = scipy.optimize.brentq(lambda rate: tilted(rate) @ faces - 4.5, 0, 1, xtol=1e-15)
        return Points(tilted(rate))

    return build, solve


@CASES.add
def gravel_box():
    """Duffin, Peterson and Zener's geometric program, in its own variables, so not convex."""

    def cost(x):
        length, width, height = x
        return 40 / x.prod() + 40 * width * height + 20 * length * height + 10 * length * width

    return lambda: minimise(cost, 3, vi.Box(0)), lambda: Points([2, 1, 0.5])


@CASES.add
def trust_region():
    """After Moré and Sorensen: a quadratic on a ball, with made curvatures from 1e-6 to 100."""
    draw = random(1)
    rotation, _ = np.linalg.qr(draw.randn(20, 20))
    hessian, pull = rotation * np.logspace(-6, 2, 20) @ rotation.T, 0.01 * draw.randn(20)
    H, g = tensor(hessian), tensor(pull)

    def solve():
        def step(shift):
            return np.linalg.solve(hessian + shift * np.eye(20), pull)

        shift = scipy.optimize.brentq(
            lambda shift: np.linalg.norm(step(shift)) - 5, 0, 1, xtol=1e-16
        )
        return Points(step(shift))

    return lambda: minimise(lambda x: x @ H @ x / 2 - g @ x, 20, vi.Ball(5)), solve


@CASES.add
def separable_logistic():
    """Logistic regression on made data that separate, so that only the ball holds the weights."""
    draw = random(2)
    features = draw.randn(40, 5)
    signed = tensor(features * np.sign(features @ draw.randn(5))[:, None])

    def cost(x):
        return -torch.nn.functional.logsigmoid(signed @ x).mean()

    def solve():
        return Roots(gradient(cost), Region(5), 0, curved=lambda x: (x @ x - 400)[None])

    return lambda: minimise(cost, 5, vi.Ball(20)), solve


@CASES.add
def rosenbrock():
    """Rosenbrock's curved valley."""

    def cost(x):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    return lambda: minimise(cost, 2, start=[-1.2, 1]), lambda: Points([1, 1])


@CASES.add
def powell_quartic():
    """Powell's singular function, which is flat to fourth order in two directions."""

    def cost(x):
        a, b, c, d = x
        return (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4

    return lambda: minimise(cost, 4, start=[3, -1, 0, 1]), lambda: Points(np.zeros(4))
