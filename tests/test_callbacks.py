"""What a run shows the user's callback and metrics, and how a callback ends it."""

import json
import math
import random
from functools import partial

import games
import numpy as np
import pytest
import torch
from released_4 import batch_norm
from support import close, logged
from torch import nn

import torchvi as vi
from torchvi._solve import modules
from torchvi.problems import duopoly, oligopoly, river_basin

ADAM = partial(torch.optim.Adam, lr=0.05)
METHODS = {
    "auto": (river_basin.game, {}),
    "noisy auto": (duopoly.game, {"samples": 5000, "runs": 2}),
    "extragradient": (oligopoly.game, {"method": "extragradient"}),
    "dasa": (duopoly.game, {"method": "dasa", "steps": 40}),
    "adam": (batch_norm, {"method": ADAM, "steps": 20, "batch": 8}),
    "training": (batch_norm, {"steps": 20, "batch": 8}),
}


def stored(result):
    return {**json.loads(result.to_json()), "logdir": None}


@pytest.mark.parametrize("name", METHODS)
def test_a_run_that_a_callback_ends_goes_on_as_an_unbroken_one(name, tmp_path):
    build, options = METHODS[name]
    torch.manual_seed(0)
    solve, seen = partial(vi.solve, build(), **options), []
    whole = solve(logdir=tmp_path / "whole")
    cut = solve(logdir=tmp_path / "cut", callback=lambda reading: seen.append(reading) or True)
    assert [reading.step for reading in seen] == [cut.steps] == whole.history["step"][:1]
    assert cut.status == "budget" and cut.steps < whole.steps
    assert cut.message.startswith("The callback ended the run") and "ran out" not in cut.message
    assert stored(vi.Result.load(tmp_path / "cut")) == stored(cut)
    torch.testing.assert_close(seen[0].x, cut.x, atol=0, rtol=0)

    resumed = solve(logdir=tmp_path / "cut", resume=True, callback=seen.append)
    assert stored(resumed) == stored(whole)
    assert [reading.step for reading in seen] == whole.history["step"]
    assert [reading.samples for reading in seen] == whole.history["samples"]
    assert logged(tmp_path / "cut") == logged(tmp_path / "whole")


def test_an_ended_run_is_judged_as_any_other():
    solve = partial(vi.solve, games.solo(lambda a: (a - 3) ** 2 / 2), "hsa", steps=50)
    early = solve(callback=lambda reading: reading.residual < 1e-9)
    assert (early.status, early.steps) == ("converged", 1)
    assert early.message.endswith("The callback ended the run at step 1.")
    assert "callback" not in solve(callback=lambda reading: reading.step == 50).message


def test_a_reading_may_be_kept_and_changed():
    torch.manual_seed(0)
    solve = partial(vi.solve, batch_norm(), ADAM, batch=8, runs=2, log_every=4)
    kept = []

    def vandal(reading):
        torch.rand(3), np.random.rand(), random.random()
        reading.x["f"].zero_()
        reading.metrics.clear()
        for module in reading.modules["f"]:
            module(torch.randn(5, 1)).sum().backward()

    metrics = {"first": lambda x: x["f"][0]}
    state = torch.get_rng_state()
    changed = solve(steps=12, metrics=metrics, callback=vandal)
    assert torch.equal(state, torch.get_rng_state())
    assert stored(changed) == stored(solve(steps=12, metrics=metrics, callback=kept.append))
    assert [reading.metrics for reading in kept] == [{"first": v} for v in changed.history["first"]]
    shorter = solve(steps=4)
    assert torch.equal(kept[0].x["f"], shorter.x["f"])
    for ours, theirs in zip(kept[0].modules["f"], shorter.modules["f"], strict=True):
        torch.testing.assert_close(ours.state_dict(), theirs.state_dict(), atol=0, rtol=0)


def test_modules_are_copied_only_when_asked_for(monkeypatch):
    copies, trained = [], modules.trained
    monkeypatch.setattr(modules, "trained", lambda *given: copies.append(1) or trained(*given))
    vi.solve(batch_norm(), ADAM, steps=6, batch=8, callback=lambda reading: reading.x is None)
    assert len(copies) == 1  # the result's


def test_a_reading_has_the_axes_and_the_variables_of_a_result():
    own = {"u": vi.Variable(shape=2), "v": vi.Variable()}
    player = vi.Player(lambda x, xi: (x["a"]["u"] - xi).square().sum() + x["a"]["v"] ** 2, own)
    seen = []
    result = vi.solve(vi.Game({"a": player}), runs=2, cases=torch.arange(3.0), callback=seen.append)
    assert seen[-1].x["a"]["u"].shape == (2, 3, 2) and seen[-1].modules == {}
    torch.testing.assert_close(seen[-1].x, result.x)


def test_an_exception_in_a_callback_leaves_a_run_to_resume(tmp_path):
    solve = partial(vi.solve, duopoly.game(), "hsa", steps=20, log_every=5, checkpoint_every=0)
    with pytest.raises(ZeroDivisionError, match="by the callback, at step 10"):
        solve(logdir=tmp_path, callback=lambda reading: 0 / (reading.step - 10))
    assert stored(solve(logdir=tmp_path, resume=True)) == stored(solve())


@pytest.mark.parametrize(
    ("callback", "words"),
    [([print], "must be a function"), (lambda reading: reading.x["a"] > 0, r"one truth.*\(2,\)")],
)
def test_a_bad_callback_is_named(callback, words):
    with pytest.raises((TypeError, ValueError), match=words):
        vi.solve(duopoly.game(), "hsa", runs=2, callback=callback)


def test_metrics_see_each_runs_module_in_evaluation_mode():
    torch.manual_seed(0)
    game = batch_norm()
    net, probe = game.players["f"]._module, torch.linspace(0, 9, 50)[:, None]
    net[2].eval()
    metrics = {"mean": lambda x: vi.with_weights(net, x["f"])(probe).mean()}
    solve = partial(vi.solve, game, ADAM, steps=20, batch=8, runs=2)
    result = solve(metrics=metrics)
    assert [part.training for part in net.modules()] == [True, True, True, False]
    for ours, theirs in zip(result.modules["f"], solve().modules["f"], strict=True):
        torch.testing.assert_close(ours.state_dict(), theirs.state_dict(), atol=0, rtol=0)
    expected = [module.eval()(probe).mean().item() for module in result.modules["f"]]
    close(result.history["runs/mean"][-1], expected, 1e-12)


def test_modes_come_back_after_a_metric_that_fails():
    game = batch_norm()
    with pytest.raises(ZeroDivisionError, match="metric 'bad'"):
        vi.solve(game, metrics={"bad": lambda x: 1 / 0})
    assert all(part.training for part in game.players["f"]._module.modules())


def test_a_modules_own_eval_is_not_called():
    class Merging(nn.Linear):
        def train(self, mode=True):
            pytest.fail("it may change the user's weights")

    net, modes = Merging(1, 1), []
    player = vi.Player(lambda x, xi: x["f"].square().sum(), start=net)
    vi.solve(vi.Game({"f": player}), metrics={"m": lambda x: modes.append(net.training) or 0})
    assert modes and not any(modes) and net.training


def test_a_metric_may_return_a_dict(tmp_path):
    metrics = {"sales": lambda x: {"total": x["a"] + x["b"], "of": {"a": x["a"], 1: x["b"]}}}
    solve = partial(vi.solve, duopoly.game(), "hsa", log_every=5, logdir=tmp_path, resume=True)
    solve(steps=5)
    solve(steps=10, metrics=metrics)
    seen = []
    result = solve(steps=15, metrics=metrics, callback=seen.append)
    a, b = result.x["a"].item(), result.x["b"].item()
    assert seen[-1].metrics == {"sales/total": a + b, "sales/of/a": a, "sales/of/1": b}
    first, _, last = result.history["sales/total"]
    assert math.isnan(first) and last == a + b
    assert [step for step, _ in logged(tmp_path)["sales/of/a"]] == [10, 15]


@pytest.mark.parametrize(
    ("metrics", "words"),
    [
        ({"cost": lambda x: {"a": 1}}, "'cost/a' another name"),
        ({"m": lambda x: {"k": 1}, "m/k": lambda x: 2}, "two metrics are named 'm/k'"),
        ({"m": lambda x: {"k": torch.ones(2)}}, r"'m/k' must return one number.*\(2,\)"),
        ({"m": lambda x: {}}, "'m' must return one number"),
        ({"m": lambda x: {(1, 2): 3}}, "must be names"),
        ({"m": lambda x: {"late" if x["a"] else "early": 1}}, "same keys.*early.*late"),
        ({"runs": lambda x: {"residual": 1}}, "'runs/residual' another name"),
    ],
)
def test_a_bad_dict_is_named(metrics, words):
    with pytest.raises(ValueError, match=words):
        vi.solve(duopoly.game(), "hsa", steps=2, runs=2, metrics=metrics)
