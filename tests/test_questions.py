"""`equilibria` and `evaluate`."""

import leading
import pytest
import torch
from support import close
from test_prices import market
from torch.distributions import Normal, Uniform

import torchvi as vi
from torchvi.problems import capacity_market, duopoly


def test_all_seven_equilibria_of_a_coordination_game():
    payoffs = torch.diag(torch.tensor([1.0, 2.0, 3.0]))
    found = vi.equilibria(leading.bimatrix(payoffs, payoffs))
    assert len(found) == leading.matches(found, leading.by_supports(payoffs + 1e-13, payoffs)) == 7
    assert all(result.status == "converged" and result.runs is None for result in found)


@pytest.mark.parametrize("seed", range(4))
def test_a_random_game_against_support_enumeration(seed):
    a, b = leading.random_bimatrix(seed)
    expected = leading.by_supports(a, b)
    found = vi.equilibria(leading.bimatrix(a, b), starts=32)
    assert len(found) == leading.matches(found, expected) == len(expected)


def test_a_start_at_a_corner_of_a_simplex_stays():
    game = leading.bimatrix(torch.eye(3), torch.eye(3))
    corner = torch.tensor([0.0, 1.0, 0.0])
    close(vi.solve(game, start={"row": corner, "column": corner}).x["row"], corner, 1e-12)


def test_stationary_points_that_are_no_best_responses_are_left_out():
    player = vi.Player(lambda x, goal: (x["a"] ** 2 - goal) ** 2)
    found = vi.equilibria(vi.Game({"a": player}), starts=8, data=4.0)
    assert sorted(result.x["a"].item() for result in found) == pytest.approx([-2, 2])


@pytest.mark.parametrize("unit", [1.0, 1e6])
def test_the_four_equilibria_of_kopels_duopoly(unit):
    def firm(own, other):
        def cost(x, xi):
            return (x[own] - 4 * x[other] * (1 - x[other] / unit)) ** 2

        return vi.Player(cost, vi.Box(0, unit))

    found = vi.equilibria(vi.Game({"a": firm("a", "b"), "b": firm("b", "a")}), starts=16)
    expected = [0, (5 - 5**0.5) / 8, 0.75, (5 + 5**0.5) / 8]
    assert sorted(result.x["a"].item() / unit for result in found) == pytest.approx(expected)


def test_noise_does_not_make_one_equilibrium_many():
    assert len(vi.equilibria(duopoly.game(), starts=4, tol=0.01)) == 1


def test_equilibria_of_games_with_prices_and_leaders():
    (priced,) = vi.equilibria(market(), starts=4)
    close(priced.duals["balance"], 10, 1e-8)
    (led,) = vi.equilibria(leading.stackelberg(), starts=2)
    close(led.x["l0"], 45, 1e-6)
    with pytest.raises(ValueError, match="takes no runs="):
        vi.equilibria(market(), runs=3)


def supplier(noise, **limits):
    """It builds at a cost of 1, and must meet each day's demand at a cost of 2."""
    own = {"capacity": vi.Variable(vi.Box(0)), "output": vi.Variable(vi.Box(0), observes="all")}
    limits |= {
        "capacity": lambda x, xi: x["a"]["output"] - x["a"]["capacity"],
        "demand": lambda x, xi: xi - x["a"]["output"],
    }
    player = vi.Player(
        lambda x, xi: x["a"]["capacity"] + 2 * x["a"]["output"], own, constraints=limits
    )
    return vi.Game({"a": player}, noise=noise)


def test_the_same_days_give_the_same_result():
    game = capacity_market.game(days=3)
    solved = vi.solve(game)
    again = vi.evaluate(game, solved)
    assert again.status == "converged"
    for name in capacity_market.PLANTS:
        assert torch.equal(again.x[name]["capacity"], solved.x[name]["capacity"])
        close(again.x[name]["output"], solved.x[name]["output"], 1e-5)
        close(again.costs[name], solved.costs[name], 1e-3)
    close(again.scenarios["demand"], solved.scenarios["demand"], 0)


def test_a_day_without_feasible_recourse_is_named_and_spoils_no_other(tmp_path):
    game = supplier(vi.Scenarios([3.0, 5.0]))
    days = vi.Scenarios([1.0, 9.0, 4.0, 5.001], labels=["Mon", "Tue", "Wed", "Thu"])
    result = vi.evaluate(game, vi.solve(game), noise=days)
    assert result.status == "diverged"
    assert "scenario 1 ('Tue'), 3 ('Thu'): 2 of 4" in result.message
    close(result.x["a"]["output"][[0, 2]], [1, 4], 1e-8)
    close(result.duals["a/demand"][[0, 2]], 2, 1e-8)
    assert result.x["a"]["output"][[1, 3]].isnan().all()
    close(result.costs["a"], 5 + 2 * 2.5, 1e-8)
    result.save(tmp_path / "days.json")
    assert vi.Result.load(tmp_path / "days.json").scenario_labels == days.labels


def test_constraints_on_the_first_stage_alone():
    """One that holds in each scenario names those that break it. One on a mean is only reported."""
    limits = {
        "reserve": lambda x, xi: xi + 1 - x["a"]["capacity"],
        "usual": vi.Constraint(lambda x, xi: 2 * xi - x["a"]["capacity"], risk=vi.Mean()),
    }
    game = supplier(vi.Scenarios([1.0, 4.0]), **limits)
    result = vi.evaluate(game, vi.solve(game), noise=vi.Scenarios([4.0, 4.5, 3.0]))
    assert "scenario 1: 1 of 3" in result.message
    close(result.violation["a/usual"], 2, 1e-8)


def test_no_day_has_feasible_recourse():
    result = vi.evaluate(supplier(vi.Scenarios([3.0, 5.0])), {"a": {"capacity": 1.0}})
    assert "2 of 2" in result.message and result.costs["a"].isnan()


def test_drawn_days_are_fresh():
    game = supplier(Uniform(0.0, 1.0))
    solved = vi.solve(game, samples=20)
    result = vi.evaluate(game, solved, samples=200)
    assert result.samples == 200 and not torch.isin(result.scenarios, solved.scenarios).any()
    is_short = result.scenarios > solved.x["a"]["capacity"]
    assert is_short.any() and torch.equal(result.x["a"]["output"].isnan(), is_short)


def test_a_plan_without_recourse_gets_its_costs():
    game = vi.Game({"a": vi.Player(lambda x, xi: (x["a"] - xi) ** 2)}, noise=Normal(0.0, 1.0))
    result = vi.evaluate(game, {"a": 1.0}, noise=vi.Scenarios([0.0, 4.0]))
    assert result.status == "converged"
    close(result.costs["a"], 5, 1e-12)


def test_a_price_that_a_kept_capacity_leaves_open():
    """On the peak day the plan's price pays for the capacity. The fuel alone costs 2."""
    own = {"capacity": vi.Variable(vi.Box(0)), "output": vi.Variable(vi.Box(0), observes="all")}
    firm = vi.Player(
        lambda x, xi: x["a"]["capacity"] + (2 - x.duals["demand"]) * x["a"]["output"],
        own,
        constraints={"capacity": lambda x, xi: x["a"]["output"] - x["a"]["capacity"]},
    )
    demand = {"demand": vi.Constraint(lambda x, xi: xi - x["a"]["output"], equal=True)}
    game = vi.Game({"a": firm}, noise=vi.Scenarios([3.0, 5.0]), constraints=demand)
    plan = vi.solve(game)
    assert not plan.warnings
    close(vi.evaluate(game, plan).duals["demand"], [2, 4], 1e-6)
    close(vi.evaluate(game, plan, noise=vi.Scenarios([5.0, 1.0, 2.0])).duals["demand"], 2, 1e-6)


def test_a_leaders_offer_meets_the_prices_of_other_days():
    game = leading.offer(vi.Scenarios([110.0]))
    result = vi.evaluate(game, {"unit": 70.0}, noise=vi.Scenarios([100.0, 120.0, 160.0, 200.0]))
    close(result.duals["balance"][:3], [20, 35, 60], 1e-8)
    close(result.costs["unit"], -70 * (10 + 25 + 50) / 3, 1e-6)
    assert "scenario 3:" in result.message


def test_mistakes():
    game = supplier(vi.Scenarios([3.0, 5.0]))
    with pytest.raises(ValueError, match="no value for the variable 'capacity' of player 'a'"):
        vi.evaluate(game, {"a": {"output": 1.0}})
    with pytest.raises(ValueError, match="no noise"):
        vi.evaluate(market(), {"firm": 1.0, "buyer": 1.0})
    with pytest.raises(ValueError, match="several runs"):
        vi.evaluate(game, vi.solve(game, runs=2))
