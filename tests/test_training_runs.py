"""Data, time, metrics, jumps and what TensorBoard shows."""

import signal
from functools import partial

import games
import pytest
import torch
from support import close, logged
from torch.utils import data

import torchvi as vi
from torchvi._runtime import clock
from torchvi.problems import auction, digits, duopoly, oligopoly, river_basin


def mean_of(noise, seen=None, pick=lambda xi: xi[0]):
    def cost(x, xi):
        if seen is not None:
            seen.append(pick(xi).tolist())
        return (x["a"] - pick(xi)).square().mean()

    return vi.Game({"a": vi.Player(cost)}, noise=noise, batched=seen is not None)


def test_steps_follow_the_epochs_of_a_loader(tmp_path):
    seen, steps = [], []
    loader = data.DataLoader(data.TensorDataset(torch.arange(10.0).float()), 4, shuffle=True)

    class Noting(torch.optim.SGD):
        def step(self, closure):
            super().step(closure)
            steps.append(seen[-1])

    result = vi.solve(mean_of(loader, seen), Noting, steps=6, logdir=tmp_path)
    assert [len(batch) for batch in steps] == [4, 4, 2] * 2
    first, second = (sum(part, []) for part in (steps[:3], steps[3:]))  # noqa: RUF017
    assert sorted(first) == sorted(second) == list(range(10)) and first != second
    assert result.history["samples"][-1] == 4 + 20 and logged(tmp_path)["epoch"][-1] == (6, 1)


class Rows(data.Dataset):
    def __len__(self):
        return 50

    def __getitem__(self, index):
        return {"value": float(index), "label": index % 2}


class Stream(data.IterableDataset):
    def __iter__(self):
        return ({"value": 24.0 + index % 2} for index in range(50))


@pytest.mark.parametrize(
    "noise",
    [
        Rows(),
        data.DataLoader(Rows(), 8),
        data.DataLoader(Stream(), 6),
        data.DataLoader(Rows(), batch_sampler=[[0, 49], [24, 25, 20, 29]]),
    ],
)
def test_kinds_of_data(noise):
    result = vi.solve(mean_of(noise, pick=lambda xi: xi["value"]), samples=4000)
    close(result.x["a"], 24.5, 0.8)


def test_data_beside_other_noise_resumes_within_an_epoch(tmp_path):
    noise = {"row": data.DataLoader(Rows(), 8, shuffle=True), "z": lambda n: torch.randn(n)}
    game = mean_of(noise, pick=lambda xi: xi["row"]["value"] + xi["z"])
    vi.solve(game, "hsa", steps=10, runs=2, logdir=tmp_path)
    resumed = vi.solve(game, "hsa", steps=20, runs=2, logdir=tmp_path, resume=True)
    assert torch.equal(resumed.x["a"], vi.solve(game, "hsa", steps=20, runs=2).x["a"])


@pytest.mark.parametrize(
    ("noise", "words"),
    [
        (data.TensorDataset(torch.zeros(0)), "no items"),
        (data.DataLoader(["a", "b"]), "must be tensors"),
        (data.DataLoader([1.0], 2, drop_last=True), "gave no batch"),
    ],
)
def test_bad_data_is_named(noise, words):
    with pytest.raises((ValueError, TypeError), match=words):
        vi.solve(mean_of(noise), "hsa")


def test_the_adversary_weighs_the_hard_digits():
    result = vi.solve(digits.game(), steps=200)
    scores = digits.accuracies(result.modules["classifier"], digits.load()[1])
    weights = result.x["adversary"]
    assert (
        scores.min() > 0.8 and weights.sum().item() == pytest.approx(1) and weights[8] > weights[0]
    )


@pytest.fixture
def ticking(monkeypatch):
    """A game on a clock that each call of a cost moves on by 10 ms."""
    now = [0.0]
    monkeypatch.setattr(clock.Clock, "elapsed", lambda self: now[0])

    def timed(game):
        def tick(cost, *arguments):
            now[0] += 0.01
            return cost(*arguments)

        for player in game.players.values():
            player.cost = partial(tick, player.cost)
        return game

    return timed, now


@pytest.mark.parametrize(
    ("build", "options"),
    [
        (duopoly.game, {"method": "hsa"}),
        (duopoly.game, {"tol": 1e-7}),
        (oligopoly.game, {"method": "extragradient", "tol": 0}),
        (auction.game, {"gradient": "values"}),
    ],
)
def test_seconds_cover_the_whole_call(build, options, ticking):
    timed, now = ticking
    result = vi.solve(timed(build()), seconds=4, **options)
    assert 3.3 < now[0] < 4.4 and result.status == "budget" and "seconds=" in result.message
    assert result.history["step"][-1] == result.steps > 0


@pytest.mark.parametrize("seconds", [0.05, 0.15, 0.3, 0.45])
def test_a_run_that_time_cuts_short_resumes_to_the_same_answer(seconds, ticking, tmp_path):
    game = ticking[0](oligopoly.game())
    cut = vi.solve(game, seconds=seconds, logdir=tmp_path)
    resumed, whole = vi.solve(game, logdir=tmp_path, resume=True), vi.solve(game)
    assert torch.equal(resumed.x["firms"], whole.x["firms"]) and resumed.steps == whole.steps
    assert cut.status == "budget" or (cut.x["firms"] - whole.x["firms"]).abs().max() < 1e-6


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_gives_a_result_without_a_logdir(number):
    with pytest.raises(vi.Interrupted) as caught:
        vi.solve(duopoly.game(), "hsa", steps=1000, metrics={"m": games.interrupting(4, number)})
    assert caught.value.signal == number and "Interrupted" in caught.value.result.message


def test_a_signal_ends_compiling(monkeypatch):
    def building(*arguments, **options):
        signal.raise_signal(signal.SIGINT)
        pytest.fail("it went on")

    monkeypatch.setattr("torchvi._runtime.compile.build.build_loop", building)
    with pytest.raises(vi.Interrupted) as caught:
        vi.solve(duopoly.game(), "hsa", compile=True)
    assert caught.value.result.steps == 0


def test_a_signal_cuts_the_closing_estimate_short(monkeypatch):
    monkeypatch.setattr("torchvi._runtime.signals.Signals.age", lambda self: 9.0 * self.first())
    with pytest.raises(vi.Interrupted) as caught:
        vi.solve(duopoly.game(), "hsa", steps=1, metrics={"m": games.interrupting(2)})
    result = caught.value.result
    assert (result.status, result.error, result.steps) == ("budget", torch.inf, 1)
    assert result.costs["a"].isfinite()


def test_metrics(tmp_path):
    metrics = {"total": lambda x: x["a"] + x["b"], "plain": lambda x: 3}
    result = vi.solve(duopoly.game(), "hsa", steps=50, runs=3, metrics=metrics, logdir=tmp_path)
    assert result.history["total"][-1] == pytest.approx((result.x["a"] + result.x["b"]).mean())
    assert [step for step, _ in logged(tmp_path)["plain"]] == result.history["step"]
    assert vi.Result.load(tmp_path).history == result.history
    for bad, words in (({"residual": len}, "another name"), ({"v": list}, "'v' must return one")):
        with pytest.raises(ValueError, match=words):
            vi.solve(duopoly.game(), metrics=bad)


@pytest.mark.parametrize("bidders", [2, 5])
def test_auctions_by_values(bidders):
    result = vi.solve(auction.game(bidders), gradient="values", steps=600)
    close(result.x["slopes"], (bidders - 1) / bidders, 0.03)
    assert result.status == "budget" and not result.warnings


@pytest.mark.parametrize("kind", [vi.MSR, vi.MCR])
def test_values_give_the_gradient_of_the_smoothed_cost(kind):
    """Over a cube a step becomes a ramp, and over a ball in space a cubic."""
    game = games.solo(lambda a: (a[0] > 0) * 1.0 + a.square().sum() / 2, shape=3)
    options = {"gradient": "values", "smoothing": kind(1.0), "steps": 200, "batch": 256}
    root = -0.5 if kind is vi.MCR else (2 - 13**0.5) / 3
    close(vi.solve(game, "hsa", **options).x["a"], [root, 0, 0], 0.02)


def test_values_keep_to_the_domain_and_resume(tmp_path):
    game = games.solo(
        lambda a: (50 - a).sqrt() / 99 + a + 40 * (a < 30), vi.Box(10, 50), start=50.0
    )
    options = {"gradient": "values", "steps": 1000, "batch": 2}
    with pytest.raises(vi.Interrupted):
        vi.solve(game, logdir=tmp_path, metrics={"m": games.interrupting(5)}, **options)
    result = vi.solve(game, logdir=tmp_path, resume=True, **options)
    assert torch.equal(result.x["a"], vi.solve(game, **options).x["a"])
    assert 30 < result.x["a"] < 31.5


def test_a_jump_is_reported_without_values():
    result = vi.solve(auction.game(2), samples=2000)
    assert result.status == "stalled" and "'slopes' jumps" in result.warnings[0]
    player = vi.Player(lambda x, xi: (x["a"] - 3) ** 2 + 0.1 * (x["a"] > xi))
    slight = vi.solve(vi.Game({"a": player}, noise=torch.distributions.Uniform(2.0, 4.0)))
    assert slight.status == "stalled" and 'gradient="values"' in slight.message
    fee = vi.solve(games.solo(lambda a: (a - 3) ** 2 + (a > 1) * 0.5))
    assert fee.status == "converged" and "jumps" in fee.warnings[0]
    bent = games.solo(lambda a: torch.where(a > 1, (a - 3) ** 2, 8 - 4 * a))
    assert not vi.solve(bent).warnings


def test_the_board_shows_each_player_and_the_end(tmp_path):
    result = vi.solve(duopoly.game(), "hsa", steps=600, logdir=tmp_path / "noisy")
    series = logged(tmp_path / "noisy")
    last = {tag: points[-1][1] for tag, points in series.items()}
    assert last["residual"] ** 2 == pytest.approx(last["residual/a"] ** 2 + last["residual/b"] ** 2)
    assert max(last["error/a"], last["error/b"]) == pytest.approx(result.error)
    assert len(series["error/a"]) > 3 and last["final/status"] == 1 and "status" in series
    vi.solve(river_basin.game(), logdir=tmp_path / "exact")
    assert logged(tmp_path / "exact")["violation/shared"][-1][1] < 1e-9


def test_a_circling_run_does_not_look_healthy():
    pay = lambda x, xi: x["a"] * x["b"]  # noqa: E731
    players = {"a": vi.Player(pay, start=1.0), "b": vi.Player(lambda x, xi: -pay(x, xi))}
    result = vi.solve(vi.Game(players), partial(torch.optim.SGD, lr=0.03), steps=1500)
    assert min(result.history["residual"]) >= 1 and "circling" in result.message
