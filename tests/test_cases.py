"""Many games in one batch agree with each solved alone."""

import games
import pytest
import torch
from support import close
from torch.distributions import Normal

import torchvi as vi


def test_values_and_gradients_are_those_of_single_solves():
    cases = {name: value.requires_grad_() for name, value in games.pricing_cases(40).items()}
    together = vi.solve(games.pricing(), cases=cases, differentiable=True)
    assert together.run_status == ["converged"] * 40
    slopes = torch.autograd.grad(together.x["0"].square().sum(), list(cases.values()))
    for index in (0, 17, 39):
        own = {name: value[index].detach().requires_grad_() for name, value in cases.items()}
        alone = vi.solve(games.pricing(own), differentiable=True)
        close(games.flat(together.x, runs=True)[index], games.flat(alone.x).detach(), 1e-9)
        wanted = torch.autograd.grad(alone.x["0"].square(), list(own.values()))
        close(torch.stack(slopes)[:, index], torch.stack(wanted), 1e-8)
    assert (
        max(
            v.max()
            for v in vi.regret(
                games.pricing(),
                {n: v.detach()[:2] for n, v in together.x.items()},
                cases={n: v[:2] for n, v in cases.items()},
            ).values()
        )
        < 1e-9
    )


def test_a_case_that_fails_leaves_the_others():
    player = vi.Player(lambda x, xi: xi[0] * x["a"] ** 2 / 2 - xi[1].sqrt() * x["a"])
    cases = torch.tensor([[1.0, -1], [2, 4], [0, 1], [4, 9]], requires_grad=True)
    result = vi.solve(vi.Game({"a": player}), cases=cases, differentiable=True)
    assert result.run_status == ["diverged", "converged", "diverged", "converged"]
    assert "2 of 4 cases" in result.message
    close(result.x["a"][1::2], [1, 0.75], 1e-12)
    (slope,) = torch.autograd.grad(result.x["a"][1::2].sum(), cases, retain_graph=True)
    close(slope, [[0, 0], [-0.5, 1 / 8], [0, 0], [-3 / 16, 1 / 24]], 1e-10)
    with pytest.raises(ValueError, match="case 0 cannot be differentiated"):
        result.x["a"].sum().backward()


def stock(noise):
    own = {"k": vi.Variable(vi.Box(0, 50)), "q": vi.Variable(vi.Box(0), observes="all")}
    limits = {
        "size": lambda x, xi: x["a"]["q"] - x["a"]["k"],
        "duty": lambda x, xi: xi["duty"] - x["a"]["q"],
    }

    def cost(x, xi):
        return xi["invest"] * x["a"]["k"] + (x["a"]["q"] / 2 - xi["d"]) * x["a"]["q"]

    return vi.Game({"a": vi.Player(cost, own, constraints=limits)}, noise={"d": noise})


def test_cases_of_a_two_stage_game(tmp_path):
    game = stock(vi.Scenarios(torch.linspace(10, 30, 201)))
    cases = {"invest": torch.tensor([1.0, 2, 4], requires_grad=True), "duty": [0.0, 60, 12]}
    result = vi.solve(game, cases=cases, differentiable=True, logdir=tmp_path)
    assert result.run_status == ["converged", "diverged", "converged"]
    assert "'a/duty'" in result.message
    assert result.x["a"]["q"].shape == result.duals["a/size"].shape == (3, 201)
    close(result.duals["a/size"].mean(1)[::2], [1, 4], 1e-9)
    (slope,) = torch.autograd.grad(result.x["a"]["k"][0], cases["invest"])
    close(slope, [-1 / (result.duals["a/size"][0] > 0).double().mean().item(), 0, 0], 1e-7)
    assert vi.Result.load(tmp_path).cases == 3


def test_runs_come_before_cases():
    cases = {"invest": [1.0, 2, 4], "duty": [0.0, 0, 0]}
    result = vi.solve(stock(Normal(20.0, 3.0)), cases=cases, runs=2, samples=40)
    assert result.x["a"]["q"].shape == (2, 3, 40)
    assert result.scenarios["d"].shape == (2, 40)
    assert [len(row) for row in result.run_status] == [3, 3]
    close(
        result.x["a"]["q"],
        result.scenarios["d"][:, None].minimum(result.x["a"]["k"][..., None]),
        1e-8,
    )
    assert "means over 2 runs and 3 cases" in str(result)


@pytest.mark.parametrize("method", ["auto", "extragradient", "dasa", "hsa"])
def test_cases_under_noise(method):
    player = vi.Player(lambda x, xi: (x["a"] - xi["mean"] - xi["shock"]) ** 2 / 2, vi.Box(-9, 9))
    game = vi.Game({"a": player}, noise={"shock": Normal(0.0, 0.3)})
    result = vi.solve(
        game, method, cases={"mean": [1.0, -2, 5]}, samples=600, start={"a": [0, 1, 2]}
    )
    close(result.x["a"], [1, -2, 5], 0.1)
    assert ((result.x["a"] - torch.tensor([1, -2, 5])).abs() < 4 * result.stderr["a"]).all()


@pytest.mark.parametrize(
    ("cases", "noise", "words"),
    [
        ({"a": [1, 2], "b": [1]}, None, "one first axis"),
        (torch.zeros(0), None, "not empty"),
        ([1.0], Normal(0.0, 1.0), "each must be a dict"),
        ({"d": [1.0]}, {"d": Normal(0.0, 1.0)}, "both have 'd'"),
    ],
)
def test_mistakes(cases, noise, words):
    with pytest.raises((ValueError, TypeError), match=words):
        vi.solve(vi.Game({"a": vi.Player(lambda x, xi: x["a"] ** 2)}, noise=noise), cases=cases)
