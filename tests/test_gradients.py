import re
import runpy
import time

import games
import pytest
import torch
from support import ROOT, close
from torch.autograd import forward_ad

import torchvi as vi
from torchvi._runtime.team import Team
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
    with pytest.raises(ValueError, match="singular"):
        vi.solve(flat, differentiable=True).x["a"][0].backward()
    bounded = vi.Game({"a": vi.Player(lambda x, xi: -x["a"], vi.Box(0, theta))})
    shifted = vi.Game(duopoly.game().players, noise=torch.distributions.Normal(100 * theta, 1))
    cases = {"shared=": bounded, "samples": shifted}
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


def test_modules_learn_in_their_own_loop(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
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


# Kinks that bear no force. Each is added to ‖a − t‖², at its own centre.
IDLE = {
    "abs²": (lambda u: u.abs() ** 2, 1 / 2),
    "abs·abs": (lambda u: (3 * u.abs()) * u.abs(), 1 / 4),
    "abs³": (lambda u: u.abs() ** 3, 1),
    "abs^1.5": (lambda u: u.abs() ** 1.5, 0),
    "cosh abs": (lambda u: u.abs().cosh(), 2 / 3),
    "two relus": (lambda u: u.relu() ** 2 + (-u).relu() ** 2, 1 / 2),
    "(3 norm)²": (lambda u: (3 * u.norm()).square(), 1 / 10),
    "cdist²": (lambda u: torch.cdist(u[None], torch.zeros(1, 2)) ** 2, 1 / 2),
    "hypot²": (lambda u: torch.hypot(u[0], u[1]) ** 2, 1 / 2),
    # These do bear one, and hold the solution.
    "abs": (lambda u: u.abs(), 0),
    "norm + abs²": (lambda u: u.norm() + u.abs() ** 2, 0),
}


def on_a_kink(kink, centre, **options):
    def build(t):
        return games.solo(lambda a: (a - t).square().sum() + kink(a - centre).sum(), shape=2)

    return jacobian(build, torch.full((2,), centre), **options)[0]


@pytest.mark.parametrize(
    ("name", "centre"), [*((name, 1.7) for name in IDLE), ("abs²", 0.0), ("(3 norm)²", 0.0)]
)
def test_a_solution_exactly_on_a_kink(name, centre):
    kink, slope = IDLE[name]
    close(on_a_kink(kink, centre), slope * torch.eye(2), 1e-5)


def test_a_kink_that_is_reached_by_underflow_in_float32():
    torch.set_default_dtype(torch.float32)
    start = {"a": torch.tensor([1.0, -2.0])}
    close(on_a_kink(IDLE["abs²"][0], 0.0, start=start), torch.eye(2) / 2, 1e-5)


def test_a_squared_relu_has_the_derivative_of_one_side():
    for slope in on_a_kink(lambda u: u.relu() ** 2, 1.7).diag():
        assert min(abs(slope - 1), abs(slope - 0.5)) < 1e-9


def test_the_sites_of_cdist_have_gradients():
    sites = torch.tensor([[0.0, 0.0], [4.0, 0.0], [1.0, 3.0]])

    def build(sites):
        return games.solo(lambda a: torch.cdist(a[None], sites).square().sum(), shape=2)

    close(jacobian(build, sites)[0], torch.eye(2)[:, None].expand(2, 3, 2) / 3, 1e-9)


def test_a_gradient_that_the_graph_has_lost_is_refused():
    t = torch.tensor(2.0, requires_grad=True)

    def slope(frozen, kink):
        game = games.solo(lambda a: (a - t - frozen(t)) ** 2 + kink(a))
        return torch.autograd.grad(vi.solve(game, differentiable=True).x["a"], t)[0]

    without_grad = torch.no_grad()(torch.clone)
    close(slope(without_grad, torch.neg), 1, 1e-9)
    with pytest.raises(ValueError, match=r"no_grad.*detach"):
        slope(without_grad, torch.abs)
    close(slope(torch.detach, torch.abs), 1, 1e-9)


def test_a_squared_distance_moves_with_its_centre():
    def build(t):
        return games.solo(lambda a: (a - t).norm() ** 2, shape=2)

    close(jacobian(build, torch.tensor([1.0, 2.0]))[0], torch.eye(2), 1e-9)


@pytest.mark.parametrize("kink", [lambda a: a.abs().square().sum(), lambda a: a.norm() ** 2])
def test_idle_kinks_in_some_cases_and_scenarios(kink):
    """The Jacobian is sparse, and in the first case a third of the scenarios are on the kink."""
    player = vi.Player(
        lambda x, xi: (x["a"] - xi["s"] - xi["t"]).square().sum() + kink(x["a"]),
        vi.Variable(shape=2, observes="all"),
    )
    game = vi.Game({"a": player}, noise={"s": vi.Scenarios(torch.arange(160.0) % 3 - 1)})
    t = torch.tensor([0.0, 0.3], requires_grad=True)
    vi.solve(game, cases={"t": t}, differentiable=True).x["a"].mean((1, 2)).sum().backward()
    close(t.grad, 0.5, 1e-9)


# Ties. Two units serve each of two zones, and those of the second have the same offer.
OFFERS = [10.0, 20.0, 30.0, 30.0]
DEMANDS = [150.0, 80.0]


def zones(offers=None, demands=None, **options):
    """Without `offers`, they come as cases."""

    def cost(x, xi):
        return (xi if offers is None else offers) @ x["units"]

    demands = torch.tensor(DEMANDS) if demands is None else demands
    balance = vi.Constraint(lambda x, xi: demands - x["units"].view(2, 2).sum(1), equal=True)
    units = vi.Player(cost, vi.Box(0, 100), shape=4)
    return vi.Game({"units": units}, constraints={"balance": balance}, **options)


def leaf(values):
    return torch.tensor(values, requires_grad=True)


def grad(output, inputs):
    return torch.autograd.grad(output, inputs, retain_graph=True)[0]


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_what_is_unique_has_its_gradient_beside_a_tie(dtype):
    torch.set_default_dtype(dtype)
    offers = leaf(OFFERS)
    demands = leaf(DEMANDS)
    result = vi.solve(zones(offers, demands), differentiable=True)
    prices = result.duals["balance"]
    total = result.x["units"][2:].sum()
    prices[0].backward(retain_graph=True)
    close(offers.grad, [0, 1, 0, 0], 1e-5)
    close(grad(total, offers), 0, 1e-5)
    close(grad(total, demands), [0, 1], 1e-5)
    close(grad(prices[1], demands), 0, 1e-5)
    with pytest.raises(ValueError, match="not unique in entry 2 of player 'units' and entry 3"):
        grad(result.x["units"][2], demands)
    with pytest.raises(ValueError, match=r"one-sided.* entry 2 of player 'units' and entry 3"):
        grad(prices[1], offers)


def test_the_end_of_a_tie_is_not_unique_either():
    demands = leaf(DEMANDS)
    start = {"units": torch.tensor([100.0, 50, 80, 0])}
    result = vi.solve(zones(torch.tensor(OFFERS), demands), start=start, differentiable=True)
    with pytest.raises(ValueError, match="not unique"):
        grad(result.x["units"][2], demands)


def test_a_demand_that_just_fills_a_unit_has_only_one_sided_effects():
    offers = leaf([10.0, 20, 30, 35])
    demands = leaf([100.0, 80])
    result = vi.solve(zones(offers, demands), differentiable=True)
    close(grad(result.duals["balance"][1], offers), [0, 0, 1, 0], 1e-9)
    with pytest.raises(ValueError, match=r"one-sided.*'balance' at \[0\]"):
        grad(result.x["units"][0], demands)


def test_jvp_at_a_tie_in_one_of_the_cases():
    offers = torch.tensor([OFFERS, [10.0, 20, 30, 31]])

    def jvp(output, direction):
        def solution(offers):
            return output(vi.solve(zones(), cases=offers, differentiable=True))

        direction = torch.tensor(direction).expand(2, 4)
        return torch.autograd.functional.jvp(solution, offers, direction)[1]

    close(jvp(lambda r: r.duals["balance"], [1.0, 2, 3, 3]), [[2, 3], [2, 3]], 1e-9)
    close(jvp(lambda r: r.duals["balance"].flatten()[[0, 3]], [1.0, 2, 3, 4]), [2, 3], 1e-9)
    with pytest.raises(ValueError, match="one-sided"):
        jvp(lambda r: r.duals["balance"], [1.0, 2, 3, 4])
    with pytest.raises(ValueError, match="not unique"):
        jvp(lambda r: r.x["units"], [1.0, 2, 3, 3])


@pytest.mark.parametrize(("days", "risk"), [(40, None), (7, vi.CVaR(0.5, 0.5))], ids=str)
def test_twin_plants_and_one_that_is_not_built(days, risk):
    demand = 50 + 50 * torch.rand(days, 4, generator=torch.Generator().manual_seed(0))

    def outcome(theta, **options):
        base, peak, available, shortage = theta
        invest = torch.stack([base, peak, peak, 50 * base])
        share = available ** torch.tensor([1.0, 0, 0, 1])

        def cost(x, xi):
            k, q = x["a"].values()
            fuel = torch.tensor([1.0, 5, 5, 1]) @ q
            return invest @ k + (fuel + shortage * (xi - q.sum(0)) ** 2).sum()

        own = {
            "k": vi.Variable(vi.Box(0), shape=4),
            "q": vi.Variable(vi.Box(0), shape=(4, 4), observes="all"),
        }
        limits = {"size": lambda x, xi: x["a"]["q"] - (share * x["a"]["k"])[:, None]}
        player = vi.Player(cost, own, constraints=limits, risk=risk)
        k = vi.solve(vi.Game({"a": player}, noise=vi.Scenarios(demand)), **options).x["a"]["k"]
        return k[0] + 2 * (k[1] + k[2])

    theta = leaf([10.0, 2, 0.9, 0.5])
    move = 1e-6 * torch.tensor([1, 0.3, 0.1, 0.2])
    expected = (outcome(theta.detach() + move) - outcome(theta.detach() - move)) / 2
    close(grad(outcome(theta, differentiable=True), theta) @ move, expected, 1e-11)


# Each message, and that its advice helps.


def slope(game, t, output=lambda result: result.x["a"], **options):
    return grad(output(vi.solve(game, differentiable=True, **options)), t)


def test_advice_on_decisions_that_tie():
    t = leaf(3.0)

    def game(**options):
        return vi.Game({"a": vi.Player(lambda x, xi: (x["a"].sum() - t) ** 2, shape=2)}, **options)

    with pytest.raises(ValueError, match=r"such as a total.*regularization="):
        slope(game(), t, lambda result: result.x["a"][0])
    close(slope(game(), t, lambda result: result.x["a"].sum()), 1, 1e-9)
    close(slope(game(regularization=1e-6), t, lambda result: result.x["a"][0]), 0.5, 1e-6)


def test_advice_on_constraints_that_repeat():
    t = leaf(1.0)
    player = {"a": vi.Player(lambda x, xi: (x["a"] - 3) ** 2)}
    twice = vi.Game(player, shared=lambda x: (x["a"] - t) * torch.tensor([1.0, 2.0]))
    close(slope(twice, t), 1, 1e-9)
    close(slope(twice, t, lambda result: result.prices @ torch.tensor([1.0, 2.0])), -2, 1e-9)
    with pytest.raises(ValueError, match=r"constraint 0 and shared constraint 1.*drop"):
        slope(twice, t, lambda result: result.prices[0])
    once = vi.Game(player, shared=lambda x: x["a"] - t)
    close(slope(once, t, lambda result: result.prices[0]), -2, 1e-9)


def test_advice_on_a_tie_that_is_broken():
    def price(offers):
        return vi.solve(zones(offers, demands), differentiable=True).duals["balance"][1]

    demands = leaf(DEMANDS)
    with pytest.raises(ValueError, match="Detach that tensor, or move it off the tie"):
        price(leaf(OFFERS)).backward()
    price(leaf(OFFERS).detach()).backward()
    offers = leaf([10.0, 20, 30, 30.001])
    close(grad(price(offers), offers), [0, 0, 1, 0], 1e-9)


def test_advice_on_a_gradient_that_differs_along_a_tie():
    t = leaf(0.0)
    players = {
        "a": vi.Player(lambda x, xi: (x["a"] - t * x["b"][0]) ** 2),
        "b": vi.Player(lambda x, xi: (x["b"].sum() - 3) ** 2, shape=2),
    }
    with pytest.raises(ValueError, match=r"which solution is taken.*regularization="):
        slope(vi.Game(players), t)
    close(slope(vi.Game(players, regularization=1e-6), t), 1.5, 1e-5)


def test_advice_on_a_kink_that_is_not_known():
    t = leaf(0.0)
    with pytest.raises(ValueError, match="Write it with abs"):
        slope(games.solo(lambda a: (a - t) ** 2 + a.norm(p=3)), t)
    close(slope(games.solo(lambda a: (a - t) ** 2 + a.abs()), t), 0, 1e-9)


@pytest.mark.parametrize("budget", [{"steps": 1}, {"seconds": 0.05}], ids=str)
def test_advice_on_a_budget_that_ran_out(budget):
    (name,) = budget
    offers = leaf(OFFERS)

    def slow(x):
        time.sleep(0.05 * (name == "seconds"))
        return 0

    with pytest.raises(ValueError, match=f"ran out.*Raise {name}=") as refusal:
        vi.solve(zones(offers), differentiable=True, metrics={"slow": slow}, **budget)
    assert not re.search("isolated|singular|unique", str(refusal.value))
    found = slope(zones(offers), offers, lambda result: result.duals["balance"][0], **{name: 100})
    close(found, [0, 1, 0, 0], 1e-9)


def test_advice_on_a_solve_that_stalled_or_diverged():
    t = leaf(0.3)

    def game(constant):
        return games.solo(lambda a: ((constant + (a - t)) - constant) ** 2)

    with pytest.raises(ValueError, match=r"stalled.*Take them out"):
        slope(game(1e14), t)
    close(slope(game(0), t), 1, 1e-9)
    with pytest.raises(ValueError, match=r"diverged.*bound"):
        slope(games.solo(lambda a: -t * a), t)
    close(slope(games.solo(lambda a: -t * a, vi.Box(0, 1)), t), 0, 1e-9)


def test_advice_on_a_case_that_failed():
    game = vi.Game({"a": vi.Player(lambda x, xi: (x["a"] - xi.sqrt()) ** 2)})
    cases = torch.tensor([-1.0, 4.0])

    def jvp(which):
        def solution(cases):
            return vi.solve(game, cases=cases, differentiable=True).x["a"][which]

        return torch.autograd.functional.jvp(solution, cases, torch.ones(2))[1]

    with pytest.raises(ValueError, match=r"case 0 .* leave it out of the loss: the solve diverged"):
        jvp(slice(None))
    close(jvp(1), 0.25, 1e-9)


def test_advice_on_tensors_in_the_noise_and_in_sets():
    t = leaf(2.0)
    normal = torch.distributions.Normal
    target = {"a": vi.Player(lambda x, xi: (x["a"] - xi) ** 2)}
    with pytest.raises(ValueError, match="draw standard noise"):
        slope(vi.Game(target, noise=normal(t, 1.0)), t)
    vi.solve(vi.Game(target, noise=normal(t.detach(), 1.0)), samples=100, differentiable=True)
    shifted = {"a": vi.Player(lambda x, xi: (x["a"] - t - xi) ** 2)}
    close(slope(vi.Game(shifted, noise=normal(0.0, 1.0)), t, samples=100), 1, 1e-9)

    greedy = {"a": vi.Player(lambda x, xi: -x["a"])}
    for game in (
        lambda t: games.solo(lambda a: -a, vi.Box(0, t)),
        lambda t: games.solo(lambda a: -a, lambda z: z.clamp(max=t)),
        lambda t: vi.Game(greedy, joint=vi.Box(0, t)),
    ):
        with pytest.raises(ValueError, match="shared= constraint, or detach"):
            slope(game(t), t)
        close(vi.solve(game(t.detach()), differentiable=True).x["a"], 2, 1e-9)
    close(slope(vi.Game(greedy, shared=lambda x: x["a"] - t), t), 1, 1e-9)


def test_advice_on_a_cost_without_second_derivatives():
    t = leaf(2.0)
    with pytest.raises(ValueError, match=r"without detach\(\)"):
        slope(games.solo(lambda a: a * (a.detach() - t)), t)
    close(slope(games.solo(lambda a: a * (a / 2 - t)), t), 1, 1e-9)


@pytest.mark.parametrize("option", [{"gradient": "values"}, {"split": "samples"}], ids=str)
def test_advice_on_options_that_rule_gradients_out(option, monkeypatch):
    monkeypatch.setattr("torchvi._runtime.distributed.join", lambda *arguments: Team())
    t = leaf(2.0)
    game = games.solo(lambda a: (a - t) ** 2)
    with pytest.raises(ValueError, match=f"leave out {next(iter(option))}="):
        slope(game, t, **option)
    close(slope(game, t), 1, 1e-9)


def test_advice_on_second_derivatives():
    def first(t):
        t = leaf(t)
        return grad(inverse(t), t)

    close((first(2 + 1e-5) - first(2 - 1e-5)) / 2e-5, 2 / 2**3, 1e-7)
