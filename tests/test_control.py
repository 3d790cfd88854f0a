"""Rates, optimizers by player, schedulers, and what a run's steps leave to its readings."""

from functools import partial

import pytest
import torch
from support import close, logged
from torch import nn
from torch.optim import lr_scheduler
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.data import DataLoader, TensorDataset

import torchvi as vi
from torchvi.problems import duopoly

SGD = torch.optim.SGD


def slopes(noise=None):
    """Each player's gradient is 1, so it moves by the sum of its rates."""
    players = {name: vi.Player(lambda x, xi, name=name: x[name]) for name in "ab"}
    return vi.Game(players, noise=noise)


def halving(groups, lr=1.0, gamma=0.5):
    optimizer = SGD(groups, lr=lr)
    return optimizer, lr_scheduler.StepLR(optimizer, 2, gamma)


@pytest.mark.parametrize(
    ("method", "lr", "moves"),
    [
        (SGD, 0.5, [2, 2]),
        (partial(SGD, lr=1.0), {"b": 0.25}, [4, 1]),
        (halving, {"a": 2.0}, [6, 3]),
        ({"a": halving, "b": partial(SGD, lr=0.1)}, None, [3, 0.4]),
        # Under `auto` the rate falls to zero: 1 + 3/4 + 1/2 + 1/4.
        ("auto", {"a": 0.1, "b": 0}, [0.25, 0]),
        ({"a": halving}, {"b": 0.2}, [3, 0.5]),
    ],
)
def test_each_player_steps_by_its_own_method_and_rate(method, lr, moves):
    close(-torch.stack([*vi.solve(slopes(), method, lr=lr, steps=4).x.values()]), moves, 1e-9)


@pytest.mark.parametrize(
    "method", [{"a": "dasa"}, {"a": "asa", "b": "hsa"}, {"a": "dasa", "b": "dasa"}]
)
def test_the_papers_methods_serve_single_players(method, tmp_path):
    solve = partial(vi.solve, duopoly.game(), method, steps=600, batch=16, runs=2)
    solve(logdir=tmp_path, callback=lambda reading: reading.step > 500)
    result = solve(logdir=tmp_path, resume=True)
    close(result.x["a"], 35, 0.5)
    close(result.x["b"], 20, 0.5)


def test_the_schedule_is_logged(tmp_path):
    vi.solve(slopes(), {"a": halving}, steps=4, log_every=2, logdir=tmp_path)
    assert logged(tmp_path)["stepsize/a"] == [(2, 0.5), (4, 0.25)]


def tied_to_steps(groups):
    optimizer = SGD(groups, lr=1.0)
    scheduler = lr_scheduler.LambdaLR(optimizer, lambda step: 1 / (1 + step))
    optimizer.register_step_post_hook(lambda *_: scheduler.step())
    return optimizer


def warming(groups):
    optimizer = torch.optim.Adam(groups)
    phases = [lr_scheduler.LinearLR(optimizer), lr_scheduler.MultiStepLR(optimizer, [2, 6])]
    return optimizer, lr_scheduler.SequentialLR(optimizer, phases, [3])


@pytest.mark.parametrize("method", [halving, tied_to_steps, {"a": warming}])
def test_a_schedule_goes_on_after_a_resume(method, tmp_path):
    solve = partial(vi.solve, slopes(), method, steps=12, log_every=1, runs=2, lr={"b": 0.3})
    solve(logdir=tmp_path, callback=lambda reading: reading.step == 5)
    resumed = solve(logdir=tmp_path, resume=True)
    for name, x in solve().x.items():
        assert torch.equal(resumed.x[name], x)


@pytest.mark.parametrize(
    ("then", "now", "words"),
    [
        (lambda g: SGD(g, lr=0.1), lambda g: SGD(g, lr=0.2), "lr=0.1, not lr=0.2"),
        (lambda g: halving(g), lambda g: halving(g, gamma=0.1), "gamma=0.5, not"),
        (lambda g: SGD(g, lr=1.0), lambda g: halving(g), "scheduler=None, not"),
        (lambda g: SGD(g), lambda g: torch.optim.Adam(g), "optimizer=SGD, not"),
    ],
)
def test_a_resume_with_other_settings_is_refused(then, now, words, tmp_path):
    vi.solve(slopes(), then, steps=2, logdir=tmp_path)
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(ValueError, match=words):
        vi.solve(slopes(), now, steps=4, logdir=tmp_path, resume=True)
    assert before == {path.name: path.read_bytes() for path in tmp_path.iterdir()}


def plateau(groups):
    optimizer = SGD(groups)
    return optimizer, lr_scheduler.ReduceLROnPlateau(optimizer)


@pytest.mark.parametrize(
    ("method", "lr", "words"),
    [
        ({"c": SGD}, None, "in method, there is no player 'c'"),
        ({"a": "adam"}, None, "for player 'a', there is no method 'adam'"),
        ({"a": "dasa"}, None, r"no constants for the players \['a'\].*zero or constant"),
        ("auto", {"c": 1}, "in lr, there is no player 'c'"),
        ("auto", -1, "lr must be positive"),
        ("hsa", 0.1, "lr= belongs to"),
        (lambda groups: SGD([g["params"][0] for g in groups], lr=1), 0.1, "in one place only"),
        (lambda groups: (SGD(groups), 1), None, "or one and its scheduler"),
        (plateau, None, "ReduceLROnPlateau"),
    ],
)
def test_mistakes_are_named(method, lr, words):
    with pytest.raises((TypeError, ValueError), match=words):
        vi.solve(slopes(), method, lr=lr, steps=1)


class Clipped(SGD):
    def step(self, closure):
        closure()
        nn.utils.clip_grad_norm_([p for g in self.param_groups for p in g["params"]], 1.0)
        super().step()


def clipped_by_hook(groups, lr):
    optimizer = SGD(groups, lr=lr)
    parameters = [p for group in groups for p in group["params"]]
    optimizer.register_step_pre_hook(lambda *_: nn.utils.clip_grad_norm_(parameters, 1.0) and None)
    return optimizer


class Rebinding(SGD):
    def step(self, closure):
        closure()
        for group in self.param_groups:
            for parameter in group["params"]:
                parameter.data = (
                    parameter.data - group["lr"] * parameter.grad / parameter.grad.norm()
                )


def bowl():
    return vi.Game({"a": vi.Player(lambda x, xi: x["a"].square().sum(), shape=2)})


STARTS = torch.tensor([[3.0, 4.0], [-30.0, 40.0], [5.0, 0.0]], dtype=torch.float64)


@pytest.mark.parametrize("kind", [Clipped, clipped_by_hook, Rebinding])
def test_a_clip_is_each_runs_own(kind):
    result = vi.solve(bowl(), partial(kind, lr=0.5), steps=4, runs=3, start={"a": STARTS})
    close(result.x["a"], STARTS - 2 * STARTS / STARTS.norm(dim=1, keepdim=True), 1e-5)


@pytest.mark.parametrize("kind", [torch.optim.Muon, torch.optim.LBFGS, vi.optim.Extragradient])
def test_runs_are_as_if_alone(kind):
    solve = partial(vi.solve, bowl(), partial(kind, lr=0.05), steps=5)
    together = solve(runs=3, start={"a": STARTS}).x["a"]
    close(together, torch.stack([solve(start={"a": start}).x["a"] for start in STARTS]), 1e-12)


def fitting(*middle, width=4, **options):
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(1, width), *middle, nn.Tanh(), nn.Linear(width, 1))
    loader = DataLoader(TensorDataset(torch.randn(2000, 1)), 8, shuffle=True)

    def losses(x, batch):
        return {"f": (x["f"](*batch) - x["g"]).square().mean(), "g": (x["g"] - 1) ** 2}

    return vi.Game.from_losses(losses, {"f": network, "g": vi.Variable()}, noise=loader, **options)


def test_an_optimizer_gets_a_modules_own_shapes_or_else_matrices():
    shapes = []

    def noting(kind, groups):
        shapes.append([tuple(p.shape) for p in groups[0]["params"]])
        return kind(groups)

    vi.solve(fitting(), partial(noting, torch.optim.Muon), steps=1)
    assert shapes == [[(4, 1), (4,), (1, 4), (1,)], [(4, 1), (1, 4), (1, 4), (1, 1)]]


class HostReads(TorchFunctionMode):
    """Counts the calls that would wait for a device. Seeds are integers, and are on the host."""

    NAMES = ("item", "tolist", "numpy", "cpu", "__bool__", "__int__", "__float__", "__index__")

    def __init__(self):
        super().__init__()
        self.count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function.__name__ in self.NAMES:
            self.count += args[0].dtype != torch.long
        return function(*args, **(kwargs or {}))


class Operations(TorchDispatchMode):
    """Counts the operations whose shapes or results the host must wait for, and large tensors."""

    def __init__(self):
        super().__init__()
        self.waits = 0
        self.largest = 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        self.waits += torch.Tag.data_dependent_output in operator.tags
        result = operator(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.largest = max(self.largest, result.untyped_storage().nbytes() // 8)
        return result


@pytest.mark.parametrize("method", ["auto", "hsa", partial(SGD, lr=0.01, momentum=0.9)])
def test_a_loaders_steps_read_nothing_between_readings(method, tmp_path):
    counts = []

    def limit(x, batch):
        counts.append(reads.count + operations.waits)
        return x["f"](*batch)[:, 0] - 0.5

    constraints = {"c": vi.Constraint(limit, risk=vi.CVaR(0.9))}
    game = fitting(nn.BatchNorm1d(4), nn.Dropout(0.1), constraints=constraints)
    marks = []
    with HostReads() as reads, Operations() as operations:
        vi.solve(
            game,
            method,
            steps=140,
            log_every=70,
            logdir=tmp_path,
            checkpoint_every=1e9,
            metrics={"mark": lambda x: marks.append(len(counts)) or 0},
            callback=lambda reading: marks.append(len(counts)) or False,
        )
    # From the end of the first reading to the step before the second, where the run ends.
    first = marks[2] + 1
    between = counts[first : first + 68 * (2 if method == "auto" else 1)]
    assert len(between) >= 68 and between[0] == between[-1] > 0


def test_smoothing_draws_one_perturbation_for_a_batch():
    game = fitting(width=500)
    with Operations() as operations:
        vi.solve(game, SGD, steps=3, batch=64, smoothing=vi.MSR(0.1))
    # A layer's activations are the largest. A perturbation for each sample has three times more.
    assert operations.largest <= 64 * 500


def test_a_batch_sees_the_smoothed_cost():
    def losses(x, batch):
        return {"a": (x["a"] - 1).abs() + x["a"] / 2}

    game = vi.Game.from_losses(losses, {"a": vi.Variable()}, noise=lambda count: torch.ones(count))
    result = vi.solve(game, steps=1500, batch=2, smoothing=vi.MCR(1.0))
    close(result.x["a"], 0.5, 0.1)


def test_code_that_refuses_nan_does_not_hide_where_a_run_failed():
    def cost(x, batch):
        torch.distributions.Normal(x["a"], 1.0)  # it raises for NaN
        return -x["a"] + 0 * (1 - x["a"]).sqrt() + 0 * batch[0].mean()

    loader = DataLoader(TensorDataset(torch.ones(10)), 2)
    game = vi.Game({"a": vi.Player(cost)}, noise=loader, batched=True)
    result = vi.solve(game, SGD, lr=0.03, steps=200, log_every=100)
    assert (result.status, result.steps) == ("diverged", 35)
    close(result.x["a"], 1.02, 1e-12)
