"""Constraints and CVaR that are trained from minibatches."""

import runpy
from functools import partial
from pathlib import Path

import pytest
import torch
from scipy.stats import norm
from support import close, logged
from torch import nn
from torch.utils.data import DataLoader, SubsetRandomSampler, TensorDataset, WeightedRandomSampler

import torchvi as vi

ADAM = partial(torch.optim.Adam, lr=0.02)
SGD = partial(torch.optim.SGD, lr=0.02)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def normal(*shape):
    return lambda count: torch.randn(count, *shape)


def solo(loss, variable, noise, **options):
    def losses(x, batch):
        return {"a": loss(x["a"], batch)}

    return vi.Game.from_losses(losses, {"a": variable}, noise=noise, **options)


def budgeted(cost_unit=1.0, row_unit=1.0, equal=False):
    """The nearest point to (3, 3) whose sum is 2 on average: (1, 1), at the price 2."""

    def row(x, z):
        return row_unit * ((x["a"] * (1 + z / 2)).sum(1).mean() - 2)

    def loss(a, z):
        return cost_unit * (a - 3 - z).square().sum(1).mean() / 2

    constraints = {"c": vi.Constraint(row, equal=equal)}
    return solo(loss, vi.Variable(shape=2), normal(2), constraints=constraints)


@pytest.mark.parametrize(
    ("method", "cost_unit", "row_unit"), [("auto", 1e3, 1e-3), (ADAM, 1e-3, 1e3), (SGD, 1, -1)]
)
def test_the_dual_is_found_in_any_units(method, cost_unit, row_unit):
    game = budgeted(cost_unit, row_unit, equal=row_unit < 0)
    result = vi.solve(game, method, steps=500, batch=64)
    close(result.x["a"], [1, 1], 0.06)
    assert result.duals["c"] == pytest.approx(2 * cost_unit / row_unit, rel=0.05)
    assert result.warnings == []
    assert result.status == "budget" and result.violation["c"] < 0.1 * abs(row_unit)


@pytest.mark.parametrize("method", ["auto", ADAM, SGD])
def test_multipliers_come_to_rest_where_gradient_ascent_would_circle(method, tmp_path):
    limit = {"c": lambda x, z: (x["a"] * (1 + z / 10)).mean() - 1}
    game = solo(lambda a, z: -a, vi.Variable(), normal(), constraints=limit)
    vi.solve(game, method, steps=600, batch=64, log_every=10, logdir=tmp_path)
    prices = torch.tensor([price for step, price in logged(tmp_path)["price/0"] if step >= 350])
    assert (prices - 1).abs().max() < 0.1


def tail_of_normal(level):
    return norm.pdf(norm.ppf(level)) / (1 - level)


def test_a_limit_on_cvar_holds_with_batches_shorter_than_its_tail():
    risk = vi.CVaR(0.95)
    limit = {"c": vi.Constraint(lambda x, z: x["a"] * (1 + z) - 3, risk=risk)}
    game = solo(lambda a, z: -a, vi.Variable(vi.Box(0, 10)), normal(), constraints=limit)
    result = vi.solve(game, SGD, steps=700, batch=16, runs=3)
    # The dual is 0.326, and the mean of the batches' own CVaR would give 0.362. One run's
    # standard deviation is 0.008 in the dual, and 0.06 in the point.
    close(result.duals["c"].mean(), 1 / (1 + tail_of_normal(0.95)), 0.015)
    close(result.x["a"].mean(), 3 / (1 + tail_of_normal(0.95)), 0.11)


def test_rivals_minimise_their_cvar():
    def losses(x, z):
        price = 9 + z - x["a"] - x["b"]
        return {"a": -price * x["a"], "b": -(price * x["b"]).mean()}

    players = {name: vi.Variable(vi.Box(0, 10)) for name in "ab"}
    game = vi.Game.from_losses(losses, players, noise=normal(), risk={"a": vi.CVaR(0.9, 0.5)})
    result = vi.solve(game, steps=500, batch=64)
    feared = tail_of_normal(0.9) / 2
    close(torch.stack([*result.x.values()]), [3 - 2 * feared / 3, 3 + feared / 3], 0.04)


def test_members_and_cases_have_their_own_duals():
    def cost(own, x, xi):
        return (own - 3 - xi["z"][:, None] - xi["shift"]).square().mean(0)

    def row(own, x, xi):
        return own * (1 + xi["z"][:, None] / 10) - torch.tensor([3.5, 4.5])

    limit = {"c": vi.Constraint(row, risk=vi.Mean())}
    crowd = vi.Population(cost, count=2, start=3.0, constraints=limit)
    game = vi.Game({"p": crowd}, noise={"z": normal()}, batched=True)
    result = vi.solve(game, cases={"shift": torch.tensor([0.0, 2.0])}, steps=400)
    close(result.x["p"], [[3, 3], [3.5, 4.5]], 0.03)
    close(result.duals["p/c"], [[0, 0], [3, 1]], 0.1)


def regression(count=1200):
    inputs = torch.randn(count, 1)
    return inputs, 2 * inputs + torch.randn(count, 1) / 4


def small(*middle):
    return nn.Sequential(nn.Linear(1, 8), *middle, nn.Tanh(), nn.Linear(8, 1))


@pytest.mark.parametrize("risk", [vi.Mean(), vi.CVaR(0.8)])
def test_a_network_of_single_samples_learns_from_every_item(risk):
    inputs, targets = regression()
    network = small()

    def output(x, item):
        return vi.with_weights(network, x["f"])(item[0])[0]

    limit = {"size": vi.Constraint(lambda x, item: output(x, item) ** 2 - 1, risk=risk)}
    player = vi.Player(
        lambda x, item: (output(x, item) - item[1][0]) ** 2, start=network, constraints=limit
    )
    loader = DataLoader(TensorDataset(inputs, targets), 100, shuffle=True)
    result = vi.solve(vi.Game({"f": player}, noise=loader), steps=300)
    squares = result.modules["f"](inputs).square().flatten()
    measured = squares.topk(240)[0].mean() if risk.weight else squares.mean()
    close(measured, 1, 0.01)
    close(result.violation["f/size"], (measured - 1).clamp(min=0), 1e-9)
    assert result.scenarios is None and result.duals["f/size"] > 0.3


def test_the_violation_is_that_of_all_the_items_of_the_loader():
    values = torch.arange(50.0)
    some = SubsetRandomSampler(range(7, 50))
    loader = DataLoader(TensorDataset(values), 10, sampler=some, drop_last=True)
    limits = {
        "spread": lambda x, batch: x["a"] * batch[0].std(),
        "tail": vi.Constraint(lambda x, batch: x["a"] * batch[0], risk=vi.CVaR(40 / 43)),
    }
    game = solo(lambda a, batch: a**2, vi.Variable(start=1.0), loader, constraints=limits)
    result = vi.solve(game, lr={"a": 0}, steps=2)
    close(result.violation["spread"], values[7:].std(), 1e-12)
    close(result.violation["tail"], 48, 1e-12)


@pytest.mark.parametrize("as_scenarios", [True, False])
def test_the_violation_weighs_the_items(as_scenarios):
    values = torch.tensor([1.0, 2.0, 10.0])
    weights = [0.7, 0.25, 0.05]
    noise = DataLoader(values, 4, sampler=WeightedRandomSampler(weights, 8))
    noise = vi.Scenarios(values, weights) if as_scenarios else noise
    limits = {
        "mean": lambda x, batch: x["a"] * batch.mean(),
        "tail": vi.Constraint(lambda x, batch: x["a"] * batch, risk=vi.CVaR(0.9)),
    }
    game = solo(lambda a, batch: a**2, vi.Variable(start=1.0), noise, constraints=limits)
    result = vi.solve(game, lr={"a": 0}, steps=2)
    close(torch.stack([*result.violation.values()]), [1.7, 6], 2e-3)


def test_a_batch_may_lack_a_group():
    values = torch.linspace(0, 1, 200)
    loader = DataLoader(TensorDataset(values), 8, shuffle=True)

    def game(mean):
        limit = {"c": lambda x, batch: mean(x["a"] * batch[0], batch[0] > 0.8) - 0.9}
        return solo(lambda a, batch: (a - 3) ** 2, vi.Variable(), loader, constraints=limit)

    result = vi.solve(game(lambda v, group: v[group].mean()), steps=500)
    close(result.x["a"], 0.9 / values[values > 0.8].mean(), 0.02)
    result = vi.solve(game(lambda v, group: (v * group).sum() / group.sum()), steps=500)
    assert result.status == "diverged" and "values[mask].mean()" in result.message


def test_rows_that_nearly_bind_do_not_take_from_the_dual():
    limit = {"c": lambda x, z: x["a"] + z.mean() - 1 - torch.arange(50) / 100}
    game = solo(lambda a, z: (a - 3) ** 2 / 2, vi.Variable(), normal(), constraints=limit)
    result = vi.solve(game, steps=1000, batch=64)
    close(result.x["a"], 1, 0.02)
    close(result.duals["c"].sum(), 2, 0.15)


def test_a_constraint_may_read_the_batch_in_one_branch_only():
    values = torch.randn(400) + 3

    def limit(x, batch):
        return x["a"] + batch[0].mean() - 4 if x["a"] > 0.5 else x["a"] - 1

    loader = DataLoader(TensorDataset(values), 40, shuffle=True)
    game = solo(lambda a, batch: (a - 3) ** 2, vi.Variable(), loader, constraints={"c": limit})
    close(vi.solve(game, steps=500).x["a"], 4 - values.mean(), 5e-3)


def test_a_hinge_on_a_batchs_mean_is_not_taken_sample_by_sample():
    def loss(a, z):
        return (a - 3 - z).square().mean() / 2 + 5 * ((a * (3 + z)).mean() - 7).relu() ** 2

    result = vi.solve(solo(loss, vi.Variable(), normal()), steps=500, batch=1024)
    assert result.status == "budget" and "not a mean over the samples" in result.message
    # The root of a − 3 + 30(3a − 7), less what the batches' spread adds to the hinge.
    close(result.x["a"], 213 / 91, 0.05)


@pytest.mark.parametrize("method", ["auto", partial(torch.optim.Adam, lr=0.003)])
@pytest.mark.parametrize("two_rows", [True, False])
def test_a_classifier_ends_on_its_fairness_limit(method, two_rows):
    torch.set_default_dtype(torch.float32)
    fair = runpy.run_path(str(Path(__file__).parents[1] / "examples/fair_classifier.py"))
    data = fair["applicants"](2000)
    game = fair["game"](fair["classifier"](), data)
    if not two_rows:
        limit = {"parity": lambda x, batch: fair["gap"](x, batch).abs() - fair["LIMIT"]}
        players = {"model": fair["classifier"]()}
        game = vi.Game.from_losses(fair["losses"], players, noise=game.noise, constraints=limit)
    result = vi.solve(game, method, steps=400)
    assert fair["gap"](result.modules, data.tensors).item() == pytest.approx(0.05, rel=0.02)
    # A constant classifier, which is fair too, has 0.69.
    assert fair["losses"](result.modules, data.tensors)["model"] < 0.56


def test_the_last_move_leaves_a_player_whose_rate_is_zero():
    def losses(x, batch):
        return {name: (x[name] - 3) ** 2 for name in x}

    limit = {"c": lambda x, batch: (x["a"] + x["b"]) * batch[0].mean() - 2}
    weights = torch.rand(64) + 0.5
    loader = DataLoader(TensorDataset(weights), 8, shuffle=True)
    players = {name: vi.Variable(start=1.0) for name in "ab"}
    game = vi.Game.from_losses(losses, players, noise=loader, constraints=limit)
    result = vi.solve(game, lr={"b": 0}, steps=400)
    assert result.x["b"] == 1 and "circling" not in result.message
    close(result.x["a"], 2 / weights.mean() - 1, 1e-3)


def test_a_limit_that_cannot_be_met_is_named():
    limit = {"c": lambda x, z: (x["a"] - z).square().mean() + 1}
    game = solo(lambda a, z: (a - 1) ** 2, vi.Variable(start=3.0), normal(), constraints=limit)
    result = vi.solve(game, steps=300, batch=16)
    assert "the constraint 'c'" in result.warnings[0] and result.violation["c"] > 1.9


@pytest.mark.parametrize("method", ["auto", ADAM])
def test_a_resumed_run_takes_the_same_steps(method, tmp_path):
    def losses(x, batch):
        return {"f": (x["f"](batch[0]) - batch[1]).square()[:, 0]}

    limit = {"c": lambda x, batch: x["f"](batch[0]).mean().abs() - 0.01}
    loader = DataLoader(TensorDataset(*regression(200)), 16, shuffle=True)
    players = {"f": small(nn.Dropout(0.1))}
    risk = {"f": vi.CVaR(0.9)}
    game = vi.Game.from_losses(losses, players, noise=loader, constraints=limit, risk=risk)
    solve = partial(vi.solve, game, method, steps=80, runs=2, log_every=8)
    solve(logdir=tmp_path, callback=lambda reading: reading.step == 56)
    resumed = solve(logdir=tmp_path, resume=True)
    whole = solve()
    assert torch.equal(resumed.x["f"], whole.x["f"])
    assert torch.equal(resumed.duals["c"], whole.duals["c"])


def test_regret_keeps_to_a_limit_on_the_mean():
    limit = {"c": lambda x, z: (x["a"] * (1 + z / 10)).mean() - 2}
    game = solo(
        lambda a, z: (a - 3 - z).square().mean() / 2, vi.Variable(), normal(), constraints=limit
    )
    close(vi.regret(game, {"a": 0.0})["a"], 4, 0.1)
    close(vi.regret(game, {"a": 2.0})["a"], 0, 0.01)
    with pytest.warns(UserWarning, match="breaks the constraint 'c' by 0.4"):
        vi.regret(game, {"a": 2.5}, steps=2)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"constraints": {"c": lambda x, z: x["a"] * z}}, "for every sample"),
        ({"constraints": {"c": vi.Constraint(lambda x, z: x["a"] * z, risk=vi.Worst())}}, "every"),
        (
            {"constraints": {"c": vi.Constraint(lambda x, z: x["a"] * z.sum(), risk=vi.CVaR(0.5))}},
            "leave out its mean",
        ),
        ({"risk": {"a": vi.CVaR(0.5)}}, "a value for each sample of the batch"),
        ({"risk": {"b": vi.CVaR(0.5)}}, "in risk, there is no player 'b'"),
    ],
)
def test_what_minibatches_cannot_measure_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        vi.solve(solo(lambda a, z: (a - z).square().mean(), vi.Variable(), normal(), **options))
