"""Costs become the right map, and mistakes in them are named."""

import games
import numpy as np
import pytest
import torch
from support import close

import torchvi as vi
from torchvi._sampled.problem import Problem
from torchvi.problems import cournot, duopoly


def cournot_by_hand(x, a, b):
    sales = x[..., 3:]
    total = sales.sum(-2, keepdim=True)
    marginal = b * total**1.1 + 1.1 * b * total**0.1 * sales - a
    return torch.cat([torch.ones_like(marginal), marginal], -1) + 0.1 * x


def test_map_equals_the_hand_derived_one():
    torch.manual_seed(0)
    x, xi = torch.rand(5, 6), torch.rand(2, 3)
    close(cournot.game().map({"firms": x}, xi)["firms"], cournot_by_hand(x, *xi), 1e-12)


@pytest.mark.parametrize(("runs", "batch"), [(1, 1), (3, 3), (5, 6), (2, 1)])
def test_batched_map_equals_the_hand_derived_one(runs, batch):
    problem = Problem(cournot.game(), torch.empty(0), runs=runs)
    for index in range(3):
        x, draws = problem.probe(runs, index)[:, 0].abs(), problem.draw(batch, index)
        a, b = draws[0][:, :, :, None].unbind(2)
        expected = cournot_by_hand(x.view(runs, 5, 6), a, b).mean(0)
        close(problem.oracle(x, draws), expected.flatten(1), 1e-12)


def test_population_costs_one_call_whatever_its_size():
    def calls_for(count):
        calls = []

        def cost(own, x, xi):
            calls.append(1)
            return (own - 1) ** 2

        vi.solve(vi.Game({"p": vi.Population(cost, count=count)}), "hsa", theta=0.5, steps=20)
        return len(calls)

    assert calls_for(50_000) == calls_for(5000) <= calls_for(50)


@pytest.mark.parametrize("method", ["auto", "hsa"])
@pytest.mark.parametrize(("players", "size", "runs", "batch"), [(3, 3, 3, 3), (2, 3, 5, 7)])
def test_equal_sizes_do_not_mix_axes(players, size, runs, batch, method):
    target = torch.arange(1.0 * players * size).view(players, size)
    crowd = vi.Population(
        lambda own, x, xi: (own - target - xi).square().sum(1) / 2, count=players, shape=size
    )
    game = vi.Game({"p": crowd}, noise=torch.distributions.Normal(torch.arange(1.0 * size), 0.01))
    result = vi.solve(game, method, runs=runs, batch=batch, samples=300)
    assert result.x["p"].shape == result.stderr["p"].shape == (runs, players, size)
    assert result.costs["p"].shape == (runs, players)
    close(result.x["p"], target + torch.arange(size), 0.01)


def test_a_module_as_a_player():
    line = torch.nn.Linear(1, 1)
    player = vi.Player(
        lambda x, xi: (vi.with_weights(line, x["a"])(xi) - 2 * xi - 1) ** 2, start=line
    )
    game = vi.Game({"a": player}, noise=torch.distributions.Normal(torch.zeros(1), 1.0))
    close(vi.solve(game).x["a"], [2, 1], 1e-5)


def test_players_of_different_shapes():
    players = {
        "matrix": vi.Player(lambda x, xi: (x["matrix"] - x["number"]).square().sum(), shape=(2, 3)),
        "number": vi.Player(lambda x, xi: (x["number"] - 1 - x["matrix"].mean() / 2) ** 2),
    }
    result = vi.solve(vi.Game(players))
    assert result.x["matrix"].shape == (2, 3) and result.x["number"].shape == ()
    close(games.flat(result.x), 2, 1e-8)


@pytest.mark.parametrize(
    ("cost", "remedy"),
    [
        (lambda x, xi: x["a"] * torch.ones(2), r"add \.sum\(\)"),
        (lambda x, xi: 1.0, "must return a tensor"),
        (lambda x, xi: x["other"] ** 2, "does not depend on its own"),
        (lambda x, xi: x["a"] * x["othre"], "Did you mean 'other'"),
        (lambda x, xi: x["a"] if x["a"] > 0 else -x["a"], "torch.where"),
        (lambda x, xi: x["a"] * x["other"].item(), r"\.item\(\)"),
        (lambda x, xi: np.exp(x["a"]), "NumPy"),
        (lambda x, xi: x["a"] * torch.rand(()), "noise="),
        (lambda x, xi: x["a"] * xi, "noise="),
        (lambda x: x["a"], r"\(x, xi\)"),
    ],
)
def test_mistakes_name_the_player_and_the_remedy(cost, remedy):
    game = vi.Game({"a": vi.Player(cost), "other": vi.Player(lambda x, xi: x["other"] ** 2)})
    with pytest.raises(ValueError, match=f"player 'a'.*{remedy}.*test_games.py"):
        vi.solve(game)


@pytest.mark.parametrize("total", [lambda own, x: own.sum(0), lambda own, x: x["p"].sum(0)])
def test_wrong_population_totals_are_caught(total):
    crowd = vi.Population(lambda own, x, xi: own * (total(own, x) - 1), vi.Box(0), count=4)
    with pytest.raises(ValueError, match=r"own \+ \(x\['p'\]"):
        vi.solve(vi.Game({"p": crowd}))


def test_price_takers_ignore_their_own_effect():
    def cost(own, x, xi):
        return own * (x["p"].sum(0) - 10) + own**2 / 2

    close(vi.solve(vi.Game({"p": vi.Population(cost, count=4, price_taking=True)})).x["p"], 2, 1e-8)


@pytest.mark.parametrize("dtypes", [(torch.float32, torch.float64), (torch.float64, torch.float32)])
def test_captured_matrix_of_the_other_dtype(dtypes):
    matrix = torch.eye(2, dtype=dtypes[0])
    game = vi.Game({"a": vi.Player(lambda x, xi: x["a"] @ matrix @ x["a"], shape=2)})
    with pytest.raises(ValueError, match=r"player 'a' mixes float32 and float64.*\.to\("):
        vi.solve(game, dtype=dtypes[1])


def test_dtype_follows_the_default_or_the_start():
    torch.set_default_dtype(torch.float32)
    assert vi.solve(games.harker()).x["a"].dtype == torch.float32
    start = {"a": torch.ones((), dtype=torch.float64)}
    assert vi.solve(games.harker(), start=start).x["a"].dtype == torch.float64


@pytest.mark.parametrize(
    "noise",
    [
        {"d": torch.distributions.Normal(2.0, 0.1)},
        lambda count: {"d": 2 + 0.1 * torch.randn(count)},
        lambda count: {"d": np.random.normal(2, 0.1, count)},
        lambda: {"d": 2 + 0.1 * torch.randn(())},
        vi.Scenarios({"d": [1.9, 2.1]}),
    ],
)
def test_kinds_of_noise_are_seeded(noise):
    game = vi.Game({"a": vi.Player(lambda x, xi: (x["a"] - xi["d"]) ** 2)}, noise=noise)
    before = torch.get_rng_state()
    first, again, other = (vi.solve(game, samples=500, seed=seed).x["a"] for seed in (1, 1, 2))
    assert first == again != other
    assert torch.equal(torch.get_rng_state(), before)
    close(first, 2, 0.03)


@pytest.mark.parametrize("method", ["auto", "dasa", "hsa"])
def test_every_draw_counts(method):
    drawn = []

    def noise(count):
        drawn.append(count)
        return 90 + 20 * torch.rand(count)

    result = vi.solve(vi.Game(duopoly.game().players, noise=noise), method, samples=700)
    assert 650 <= sum(drawn) == result.samples <= 700


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "dsa"}, "Did you mean 'dasa'"),
        ({"steps": 0}, "steps must be at least 1"),
        ({"tol": -1}, "tol must be"),
        ({"runs": 1.5}, "whole number"),
        ({"theta": 2}, "belongs to method 'hsa'"),
        ({"smoothing": 0.1}, "MSR"),
        ({"start": {"z": 1}}, "no player 'z'"),
        ({"start": {"a": [1, 2]}}, "does not fit"),
        ({"device": "cuda:99"}, "not available"),
        ({"dtype": torch.float16}, "float32 or torch.float64"),
        ({"resume": True}, "logdir"),
        ({"split": "rows"}, "no split"),
        ({"samples": 2}, "too few"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        vi.solve(duopoly.game(), **options)
