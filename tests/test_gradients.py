import runpy

import games
import pytest
import torch
from support import ROOT, close
from torch.autograd import forward_ad

import torchvi as vi
from torchvi.problems import duopoly, river_basin


def jacobian(build, theta, **options):
    def solution(theta, differentiable=True):
        result = vi.solve(build(theta), differentiable=differentiable, **options)
        return torch.cat([games.flat(result.x), *[result.prices] * (result.prices is not None)])

    return torch.autograd.functional.jacobian(solution, theta), solution


def mixed_game(theta):
    """Every kind of set, with some bounds active, and a convex shared constraint."""
    domains = {
        "simplex": vi.Simplex(),
        "ball": vi.Ball(0.5),
        "section": vi.BoxSection(0, 1, [1, 2, -1], 1),
        "polyhedron": vi.Polyhedron([[1, 1, 1], [1, -2, 0]], [1, 0], lower=0),
    }

    def player(name, rival):
        def cost(x, xi):
            return (x[name] - theta[:3]).square().sum() + x[name] @ x[rival].flip(0).sin() * theta[
                3
            ]

        return vi.Player(cost, domains[name], shape=3)

    names = list(domains)
    players = {name: player(name, names[index - 1]) for index, name in enumerate(names)}
    return vi.Game(
        players, shared=lambda x: theta[3] * x["simplex"][0] ** 2 + x["ball"][0] - theta[4]
    )


@pytest.mark.parametrize(
    ("build", "theta"),
    [
        (lambda theta: river_basin.game(theta[0], theta[1:]), [100.0, 0.1, 0.05]),
        (mixed_game, [1.0, 0.7, -0.4, 0.3, 0.35]),
    ],
)
def test_against_finite_differences(build, theta):
    theta = torch.tensor(theta)
    found, solution = jacobian(build, theta)
    moves = 1e-4 * torch.eye(len(theta))
    columns = [(solution(theta + h, False) - solution(theta - h, False)) / 2e-4 for h in moves]
    assert found[-2:].abs().max() > 0.1
    close(found, torch.stack(columns, 1), 1e-5)


@pytest.mark.parametrize(
    ("costs", "expected"),
    [([10.0, 25.0], [[-2 / 3, 1 / 3], [1 / 3, -2 / 3]]), ([10.0, 80.0], [[-0.5, 0], [0, 0]])],
)
def test_noisy_duopoly_inside_and_on_a_bound(costs, expected):
    close(jacobian(lambda theta: duopoly.game(*theta), torch.tensor(costs))[0], expected, 1e-8)


@pytest.mark.parametrize("method", ["auto", "hsa"])
def test_gradient_that_depends_on_the_noise(method):
    theta = torch.tensor(0.5, requires_grad=True)
    player = vi.Player(lambda x, xi: (x["a"] - (theta * xi).exp()) ** 2 / 2)
    game = vi.Game({"a": player}, noise=torch.distributions.Normal(0.0, 1.0))
    vi.solve(game, method, samples=2000, runs=8, differentiable=True).x["a"].mean().backward()
    close(theta.grad, 0.5 * torch.tensor(0.125).exp(), 0.04 if method == "auto" else 0.25)


def test_gradients_reach_a_module_in_float32():
    torch.set_default_dtype(torch.float32)
    layer = torch.nn.Linear(1, 2)
    game = vi.Game.from_map(lambda x, xi: 2 * x - layer(torch.ones(1)), shape=2)
    vi.solve(game, differentiable=True).x["x"].sum().backward()
    close(layer.bias.grad, 0.5, 1e-5)
    assert not vi.solve(game).x["x"].requires_grad


def test_what_cannot_be_differentiated_is_an_error():
    theta = torch.tensor(1.0, requires_grad=True)
    flat = vi.Game({"a": vi.Player(lambda x, xi: (x["a"].sum() - theta) ** 2, shape=2)})
    bounded = vi.Game({"a": vi.Player(lambda x, xi: -x["a"], vi.Box(0, theta))})
    shifted = vi.Game(duopoly.game().players, noise=torch.distributions.Normal(100 * theta, 1))
    cases = {"singular": flat, "shared=": bounded, "samples": shifted}
    for message, game in cases.items():
        with pytest.raises(ValueError, match=message):
            vi.solve(game, samples=2000, differentiable=True)


def test_the_learned_tax_meets_the_limit():
    example = runpy.run_path(str(ROOT / "examples/learn_tax.py"))
    close(example["rate"], 0.57436, 1e-3)
    close(example["pollution"].max(), 100, 0.1)


def test_costs_are_fitted_to_observed_play():
    example = runpy.run_path(str(ROOT / "examples/fit_costs.py"))
    close(example["fitted"], example["true_costs"], 0.2)


def test_modules_learn_in_their_own_loop():
    firms = runpy.run_path(str(ROOT / "examples/own_loop.py"))["firms"]
    close([[firm.weight.item(), firm.bias.item()] for firm in firms], [[1, 3.5], [1, 2]], 1e-3)


def inverse(t):
    """1/t, as the minimum of t x²/2 − x."""
    return vi.solve(games.solo(lambda a: t * a**2 / 2 - a), differentiable=True).x["a"]


def test_second_derivatives_are_refused():
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.functional.hessian(inverse, torch.tensor(2.0))
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.functional.hessian(lambda t: inverse(t) ** 2 + t**2, torch.tensor(2.0))


def test_forward_derivatives_are_right_or_refused():
    two, one = torch.tensor(2.0), torch.tensor(1.0)
    close(torch.autograd.functional.jvp(inverse, two, one)[1], -0.25, 1e-9)
    with forward_ad.dual_level(), pytest.raises(RuntimeError, match="forward-mode"):
        inverse(forward_ad.make_dual(two, one))
    for transform in (torch.func.grad, torch.func.jacfwd, torch.vmap):
        with pytest.raises(RuntimeError, match=r"torch\.func transform"):
            transform(inverse)(two[None] if transform is torch.vmap else two)


def test_a_tensor_in_the_noise_or_a_projection_is_refused():
    t, kinds = torch.tensor(2.0, requires_grad=True), torch.distributions
    player = {"a": vi.Player(lambda x, xi: (x["a"] - xi) ** 2)}
    for noise in (
        vi.Scenarios(t * torch.arange(3.0)),
        vi.Scenarios(torch.arange(3.0), weights=t * torch.ones(3)),
        lambda count: t + torch.randn(count),
        kinds.TransformedDistribution(kinds.Normal(0.0, 1.0), [kinds.AffineTransform(t, 1.0)]),
    ):
        with pytest.raises(ValueError, match="noise has a parameter that requires a gradient"):
            vi.solve(vi.Game(player, noise=noise), differentiable=True)
    with pytest.raises(ValueError, match="projection uses a tensor"):
        vi.solve(games.solo(lambda a: -a, lambda z: z.clamp(max=t)), differentiable=True)


def test_a_constant_carries_its_gradient():
    t = torch.tensor(2.0, requires_grad=True)
    rate = vi.Constant(t)
    game = games.solo(lambda a: rate.like(a) * a**2 / 2 - a)
    vi.solve(game, differentiable=True).x["a"].backward()
    close(t.grad, -0.25, 1e-9)


def test_a_steep_barrier_is_no_kink():
    t = torch.tensor(2.0, requires_grad=True)
    game = games.solo(lambda a: (a - t) ** 2 / 2 - 1e-4 * (1 - a).log(), vi.Box(-torch.inf, 1))
    vi.solve(game, differentiable=True).x["a"].backward()
    close(t.grad, 9.997e-5, 1e-8)


def test_a_kink_under_noise_has_curvature():
    t = torch.tensor(2.0, requires_grad=True)
    player = vi.Player(
        lambda x, d: t * x["a"] + 2.5 * x["a"] ** 2 + 8 * (d - x["a"]).relu(), vi.Box(0)
    )
    game = vi.Game({"a": player}, noise=torch.distributions.Uniform(0.0, 10.0))
    vi.solve(game, samples=20_000, differentiable=True).x["a"].backward()
    close(t.grad, -1 / 5.8, 0.003)
