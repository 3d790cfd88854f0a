"""Costs that read `x.duals`, and the duals of bounds."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from support import close
from torch.distributions import Normal

import torchvi as vi
from torchvi.problems import capacity_market


def market(noise=None, reads="balance"):
    """A firm with the cost q² sells to a buyer with the cost (d − a)², at the price a."""
    own = vi.Variable(vi.Box(0), observes=None if noise is None else "all")
    firm = vi.Player(lambda x, xi: x["firm"] ** 2 - x.duals[reads] * x["firm"], own)
    buyer = vi.Player(lambda x, xi: (x["buyer"] - (10 if xi is None else xi)) ** 2, own)
    balance = vi.Constraint(lambda x, xi: x["buyer"] - x["firm"], equal=True)
    return vi.Game({"firm": firm, "buyer": buyer}, noise=noise, constraints={"balance": balance})


def test_a_reader_is_not_charged_the_price_again():
    game = market()
    result = vi.solve(game, metrics={"price": lambda x: x.duals["balance"] + 0 * sum(x.values())})
    assert (result.status, result.optimality) == ("converged", "global")
    assert list(result.x) == list(result.costs) == list(result.bound_duals) == ["firm", "buyer"]
    close(result.duals["balance"], 10, 1e-8)
    close(result.costs["firm"], -25, 1e-8)
    assert result.history["price"][-1] == pytest.approx(10)
    close(torch.stack(list(vi.regret(game, result).values())), 0, 1e-9)
    result.x["firm"] = result.x["firm"] - 2
    with pytest.warns(UserWarning, match="breaks the constraint"):
        close(vi.regret(game, result)["firm"], 4, 1e-8)
    with pytest.raises(ValueError, match="pass a Result"):
        vi.regret(game, result.x)


def test_each_scenario_has_its_price_even_one_of_weight_zero():
    days = vi.Scenarios([4.0, 10.0, 16.0], [1, 0, 3])
    result = vi.solve(market(days))
    assert result.status == "converged" and not result.warnings
    close(result.duals["balance"], days.data, 1e-8)
    close(result.x["firm"], days.data / 2, 1e-8)


def test_prices_follow_data_and_carry_gradients():
    solver = vi.Solver(market(), differentiable=True)
    for value in (4.0, 6.0, 7.0):
        wish = torch.tensor(value, requires_grad=True)
        result = solver.solve(wish)
        close(result.duals["balance"], value, 1e-8)
        close(torch.autograd.grad(result.x["firm"], wish)[0], 0.5, 1e-8)


def test_a_stored_run_goes_on(tmp_path):
    vi.solve(market(), steps=2, logdir=tmp_path)
    close(vi.solve(market(), logdir=tmp_path, resume=True).x["firm"], 5, 1e-8)


def test_a_budget_may_read_the_prices():
    """Two traders with Cobb–Douglas utility own one good each. The first spends 3/4 on its own."""

    def trader(name, shares, owned):
        budget = {"budget": lambda x, xi: x.duals["goods"] @ (x[name] - torch.tensor(owned))}
        tastes = torch.tensor(shares)
        domain = vi.Box(1e-6)
        return vi.Player(lambda x, xi: -tastes @ x[name].log(), domain, shape=2, constraints=budget)

    players = {"a": trader("a", [0.75, 0.25], [1.0, 0.0]), "b": trader("b", [0.5, 0.5], [0.0, 1.0])}
    game = vi.Game(players, constraints={"goods": lambda x, xi: x["a"] + x["b"] - 1})
    result = vi.solve(game)
    assert result.status == "converged"
    close(result.duals["goods"][0] / result.duals["goods"][1], 2, 1e-6)
    close(result.x["a"], [0.75, 0.5], 1e-6)


def test_risk_averse_investors_against_best_responses_by_another_solver():
    level, weight, count = 0.7, 0.5, 8
    game = capacity_market.game("investors", count, level=level, weight=weight)
    result = vi.solve(game)
    close(torch.stack(list(vi.regret(game, result).values())), 0, 1e-6)
    assert (result.status, result.optimality) == ("converged", "global")
    price = result.duals["balance"].numpy()
    demand, wind = (result.scenarios[name].numpy() for name in ("demand", "wind"))
    bought = np.maximum(demand - price, 0) / capacity_market.SLOPE
    close(capacity_market.supply(result.x), bought, 1e-6)
    for name, plant in capacity_market.PLANTS.items():
        capacity = cp.Variable(nonneg=True)
        output = cp.Variable(price.shape, nonneg=True)
        cut = cp.Variable()
        daily = plant.invest * capacity + cp.sum(cp.multiply(plant.fuel - price, output), axis=1)
        tail = cut + cp.mean(cp.pos(daily - cut)) / (1 - level)
        # Returns to scale are constant, so a limit far above the answer keeps this bounded.
        limits = [output <= (wind if plant.needs_wind else 1) * capacity, capacity <= 20_000]
        if plant.ramp:
            limits.append(cp.abs(cp.diff(output, axis=1)) <= plant.ramp * capacity)
        risk = (1 - weight) * cp.mean(daily) + weight * tail
        best = cp.Problem(cp.Minimize(risk), limits).solve("CLARABEL")
        close(result.costs[name], best, 1e-7 * plant.invest * 20_000)
    neutral = vi.solve(capacity_market.game("competitive", count))
    assert result.x["nuclear"]["capacity"] < 0.9 * neutral.x["nuclear"]["capacity"]


def test_a_risk_averse_player_may_be_bound_without_reading_the_price():
    own = vi.Variable(observes="all")
    player = vi.Player(lambda x, xi: x["a"] ** 2, own, risk=vi.CVaR(0.5, 0.5))
    days = vi.Scenarios([1.0, 3.0])
    result = vi.solve(
        vi.Game({"a": player}, noise=days, constraints={"b": lambda x, xi: xi - x["a"]})
    )
    close(result.x["a"], days.data, 1e-8)
    # The risk weights are 1/2 and 3/2.
    close(result.duals["b"], [0.5 * 2, 1.5 * 6], 1e-7)


def test_mistakes():
    with pytest.raises(ValueError, match="Did you mean 'balance'"):
        vi.solve(market(reads="ballance"))
    with pytest.raises(ValueError, match="has no constraints="):
        vi.solve(vi.Game(market().players))
    circular = {"balance": lambda x, xi: x["firm"] - x.duals["balance"]}
    with pytest.raises(ValueError, match="only a player's functions"):
        vi.solve(vi.Game(market().players, constraints=circular))


# The duals of bounds.


def test_bound_duals_are_those_of_the_same_limits_as_constraints(tmp_path):
    days = vi.Scenarios([-2.0, 0.5, 4.0, 5.0], [1, 2, 3, 4])

    def solved(domain, constraints):
        own = {
            "early": vi.Variable(domain),
            "node": vi.Variable(domain, observes=lambda xi: xi > 1),
            "late": vi.Variable(domain, observes="all"),
        }

        def cost(x, xi):
            return sum((part - xi) ** 2 for part in x["a"].values())

        return vi.solve(vi.Game({"a": vi.Player(cost, own, constraints=constraints)}, noise=days))

    result = solved(vi.Box(0, 1), None)
    limits = {
        key: lambda x, xi, key=key: (x["a"][key] - 0.5).abs() - 0.5 for key in ("early", "late")
    }
    for name, dual in solved(None, limits).duals.items():
        close(result.bound_duals["a"][name.removeprefix("a/")], dual, 1e-7)
    close(result.bound_duals["a"]["node"], [2 / 3, 2 / 3, 50 / 7, 50 / 7], 1e-7)
    result.save(tmp_path / "result.json")
    loaded = vi.Result.load(tmp_path / "result.json")
    close(loaded.bound_duals["a"]["late"], [4, 0, 6, 8], 1e-7)
    assert "bound_dual" not in loaded.to_csv()
    assert (loaded.to_frame(bound_duals=True).kind == "bound_dual").sum() == 9


@pytest.mark.parametrize("method", ["auto", "extragradient"])
def test_bound_duals_on_a_simplex_are_reduced_costs(method):
    costs = torch.tensor([3.0, 1.0, 5.0])
    game = vi.Game({"a": vi.Player(lambda x, xi: costs @ x["a"], vi.Simplex(), shape=3)})
    close(vi.solve(game, method).bound_duals["a"], [2, 0, 4], 1e-6)


def test_bound_duals_under_noise():
    game = vi.Game(
        {"a": vi.Player(lambda x, xi: (x["a"] - xi) ** 2, vi.Box(0, 1))}, noise=Normal(4.0, 0.1)
    )
    close(vi.solve(game, runs=2).bound_duals["a"], [6, 6], 0.2)
