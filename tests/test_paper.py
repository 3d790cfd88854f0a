"""The paper's claims, and its examples."""

import itertools
import math

import games
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from support import close

import torchvi as vi
from torchvi._sampled.problem import Problem
from torchvi.problems import cournot, duopoly, minmax, piecewise

ETA, L, NU, D = 2.0, 5**0.5, 5.0, 3.0
CONSTANTS = {"eta": ETA, "lipschitz": L, "nu": NU, "diameter": D}


def stepsizes(kind, count, ratios=(1.0,), **options):
    """Each group's steps, and the error bound before each."""
    tensors = [torch.zeros(1) for _ in ratios]
    groups = [{"params": [tensor], "r": r} for tensor, r in zip(tensors, ratios, strict=True)]
    optimizer, steps, bounds = kind(groups, **CONSTANTS, **options), [], []
    for tensor in tensors:
        tensor.grad = torch.zeros(1)
    for _ in range(count):
        steps.append([group["lr"] for group in optimizer.param_groups])
        bounds.append(optimizer.error_bound())
        optimizer.step()
    return np.array(steps), np.array(bounds)


@pytest.mark.parametrize(("kind", "c"), [(vi.optim.ASA, ETA / 2), (vi.optim.DASA, ETA / 4)])
def test_the_stepsizes_minimise_the_error_bound(kind, c):
    beta = (ETA - 2 * c) / L

    def bound(steps):
        error = D**2
        for step in steps:
            error = (1 - (ETA - beta * L) * step) * error + ((1 + beta) * step * NU) ** 2
        return error

    steps, bounds = stepsizes(kind, 7)
    best = minimize(bound, np.full(6, 0.01), bounds=[(0, 0.4)] * 6, tol=1e-15)
    close(steps[:6, 0], best.x, 1e-5)
    assert bounds[6] == pytest.approx(best.fun, rel=1e-9)


@given(st.floats(0.05, 1.0), st.floats(0, 1))
def test_stepsizes_stay_in_proportion(c, share):
    beta = (ETA - 2 * c) / L
    steps, _ = stepsizes(vi.optim.DASA, 20, (1, 1 + share * beta, 1 + beta), c=c)
    close(steps.max(1), (1 + beta) * steps.min(1), 1e-14)
    close(steps[:, 1], (1 + share * beta) * steps[:, 0], 1e-14)


def test_the_error_stays_under_the_bound_and_falls_as_one_over_k():
    game = games.quadratic(NU / 2**0.5, vi.Box(-5, 5))
    options = {"runs": 400, "reference": {"a": 1, "b": 2}, "log_every": 50, "r": {"b": 1.4}}
    history = vi.solve(game, "dasa", steps=3000, **options, **CONSTANTS).history
    steps, errors = np.array(history["step"]), np.square(history["distance"])
    assert (errors < stepsizes(vi.optim.DASA, 3001)[1][steps]).all()
    assert np.polyfit(np.log(steps[5:]), np.log(errors[5:]), 1)[0] == pytest.approx(-1, abs=0.1)


@pytest.mark.parametrize("method", ["dasa", "asa"])
def test_estimated_constants(method):
    result = vi.solve(duopoly.game(), method, steps=2000)
    assert {"eta", "lipschitz", "nu", "diameter"} <= set(result.constants["estimated"])
    close([result.constants["eta"], result.constants["lipschitz"]], [1, 3], 1e-3)
    close(games.flat(result.x), [35, 20], 0.3)
    assert "(estimated)" in str(result)


@pytest.mark.parametrize("smoothing", [None, vi.MSR(0.1)])
def test_dasa_arrives_on_cournot_without_constants(smoothing):
    result = vi.solve(cournot.game(), "dasa", smoothing=smoothing)
    assert (games.flat(result.x) - games.paper_equilibrium("cournot", 1)[0]).square().sum() < 0.1
    assert ("bounds" in result.constants["estimated"]) == (smoothing is not None)


def test_dasa_refuses_a_map_that_is_not_strongly_monotone():
    with pytest.raises(ValueError, match="strongly monotone"):
        vi.solve(games.rock_paper_scissors(), "dasa")


def test_unequal_steps_do_not_bias_a_joint_set():
    players = {n: vi.Player(lambda x, xi, n=n: (x[n] - 1) ** 2 / 2) for n in "ab"}
    game = vi.Game(players, joint=vi.Polyhedron([[1, 1]], [1]))
    options = {"eta": 1, "lipschitz": 1, "nu": 0.4, "diameter": 1, "r": {"b": 1.5}}
    close(games.flat(vi.solve(game, "dasa", steps=500, **options).x), 0.5, 1e-6)


@pytest.mark.parametrize(("kind", "order"), [(vi.MSR, 2), (vi.MCR, math.inf)])
def test_perturbations_are_uniform_around_each_member(kind, order):
    crowd = vi.Population(lambda own, x, xi: own.square().sum(1), count=2, shape=3)
    game = vi.Game({"p": crowd, "q": vi.Player(lambda x, xi: x["q"].square().sum(), shape=3)})
    problem = Problem(game, torch.empty(0), smoothing=kind({"p": [0.1, 1.0], "q": 5.0}))
    shifts = (problem.draw(20_000)[0] * problem.oracle.radius).reshape(-1, 3, 3)
    shifts = shifts / torch.tensor([0.1, 1.0, 5.0])[:, None]
    volumes = (shifts.norm(order, dim=2) ** 3).sort(0).values
    close(volumes, torch.linspace(0, 1, len(volumes))[:, None], 0.015)
    close(shifts.flatten(1).T.corrcoef(), torch.eye(9), 0.03)


def test_lipschitz_constants_match_the_propositions():
    def double_factorial(n):
        return math.prod(range(n, 0, -2))

    for n in (1, 2, 5, 6, 400):
        ratio = double_factorial(n) / double_factorial(n - 1) * (1 if n % 2 else 2 / math.pi)
        assert vi.MSR([0.5, 9]).lipschitz([3, 4], [n, 1]) == pytest.approx(2**0.5 * 5 * ratio / 0.5)
    assert vi.MCR([0.5, 9]).lipschitz([3, 4], [7, 2]) == pytest.approx(3 * 5 / 0.5)


@pytest.mark.parametrize("kind", [vi.MSR, vi.MCR])
@pytest.mark.parametrize("size", [1, 3])
def test_the_smoothed_map_obeys_its_lipschitz_bound(kind, size):
    game = vi.Game({"a": vi.Player(lambda x, xi: x["a"][0].abs(), shape=size)})
    problem = Problem(game, torch.empty(0), smoothing=kind(0.5))
    points, draws = 0.3 * problem.probe(12), problem.draw(40_000)
    pairs = itertools.combinations(zip(points, problem.oracle(points, draws), strict=True), 2)
    slopes = [(f - g).norm() / (x - y).norm() for (x, f), (y, g) in pairs if (x - y).norm() > 0.1]
    bound = kind(0.5).lipschitz([1], [size])
    # In one dimension the bound is attained, so sampling error can exceed it.
    assert 0.4 * bound < max(slopes) < 1.05 * bound


@pytest.mark.parametrize("e", [0.5, 2.0])
def test_smoothed_piecewise_value(e):
    x = torch.linspace(-e, e, 9)
    left, right = x - 2, x + 3
    printed = [
        (17 * left**2 + 68 * left - 46 * left * e + 68 - 52 * e + 17 * e**2) / (40 * e),
        (13 * right**2 - 78 * right + 14 * right * e + 117 - 62 * e + 13 * e**2) / (40 * e),
    ]
    points = torch.cat([left, right])
    close(piecewise.smoothed_value(points, e), torch.cat(printed), 1e-12)
    problem = Problem(piecewise.game(), torch.empty(0), smoothing=vi.MCR(e))
    sampled = problem.oracle.costs(points[:, None, None], problem.draw(40_000))["x"]
    close(sampled[:, 0], torch.cat(printed), 0.03)


@pytest.mark.parametrize("kind", [vi.MSR, vi.MCR])
def test_the_smoothed_solution_tends_to_the_true_one(kind):
    for radius in (2.0, 0.2, 0.02):
        result = vi.solve(piecewise.game(), smoothing=kind(radius), samples=4000)
        close(result.x["x"], 3 - 7 * radius / 13, 0.06 * radius)


def test_minmax_against_scipy():
    def distances(x):
        return (np.square(x - np.array(minmax.SITES)).sum(1) + 3 * 0.3**2) / 2

    # The inner maximum by duality: min over t of t + ½‖(ψ − t)₊‖².
    def worst(v):
        return (
            0.1 * distances(v[:3]).sum()
            + v[3]
            + np.square((distances(v[:3]) - v[3]).clip(0)).sum() / 2
        )

    best = minimize(worst, np.zeros(4), bounds=[(-1, 1)] * 3 + [(None, None)], tol=1e-14).x
    result = vi.solve(minmax.game(), samples=100_000)
    close(result.x["x"], best[:3], 0.004)
    close(result.x["y"], (distances(best[:3]) - best[3]).clip(0), 0.004)
