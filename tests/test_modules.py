"""Any module as a player, and `auto` on networks."""

import copy
from functools import partial

import games
import pytest
import torch
from support import close, logged
from torch import nn

import torchvi as vi
from torchvi.problems import duopoly, gan

ADAM = partial(torch.optim.Adam, lr=0.02)
NORMAL = torch.distributions.Normal(0.0, 1.0)


@pytest.fixture(autouse=True)
def float32(float64_by_default):
    torch.set_default_dtype(torch.float32)
    torch.manual_seed(0)


def learner(module, loss, domain=None, **options):
    player = vi.Player(
        lambda x, xi: loss(vi.with_weights(module, x["f"]), xi), domain, start=module
    )
    return vi.Game({"f": player}, **options)


def mlp(*sizes):
    layers = [part for pair in zip(sizes, sizes[1:]) for part in (nn.Linear(*pair), nn.Tanh())]  # noqa: B905, RUF007
    return nn.Sequential(*layers[:-1])


@pytest.mark.parametrize("method", ["auto", ADAM, partial(torch.optim.AdamW, lr=0.02)])
@pytest.mark.parametrize("domain", [None, vi.Box(-5, 5), vi.Ball(10)])
def test_frozen_weights_stay(method, domain):
    line = nn.Linear(1, 1)
    nn.init.ones_(line.bias).requires_grad_(False)
    game = learner(line, lambda f, xi: (f(torch.ones(1)) - 3).square().sum(), domain)
    trained = vi.solve(game, method, steps=300).modules["f"]
    assert trained.bias.item() == pytest.approx(1, abs=1e-6) and not trained.bias.requires_grad
    close(trained(torch.ones(1)), 3, 0.03)


class Reader(nn.Module):
    def __init__(self, kind):
        super().__init__()
        self.cell, self.out = kind(1, 8, batch_first=True), nn.Linear(8, 1)

    def forward(self, sequence):
        return self.out(self.cell(sequence[..., None])[0][..., -1, :])[..., 0]


@pytest.mark.parametrize("kind", [nn.GRU, nn.LSTM])
def test_recurrent_networks_train_in_a_batched_game(kind):
    build = partial(learner, Reader(kind), lambda f, xi: (f(xi) - xi.mean(-1)).square().mean())
    noise = lambda count: torch.randn(count, 3)  # noqa: E731
    with pytest.raises(ValueError, match=r"player 'f'.*batched=True"):
        vi.solve(build(noise=noise), steps=1)
    result = vi.solve(build(noise=noise, batched=True), ADAM, steps=100, batch=32)
    fresh = noise(500)
    assert (result.modules["f"](fresh) - fresh.mean(-1)).square().mean() < 0.02


@pytest.mark.parametrize("method", ["auto", "hsa"])
def test_dropout(method):
    module = nn.Sequential(nn.Dropout(0.5), nn.Linear(1, 1, bias=False))
    build = partial(learner, module, lambda f, xi: (f(torch.ones(1)) - 1).square().sum())
    with pytest.raises(ValueError, match="batched=True"):
        vi.solve(build())
    state = torch.get_rng_state()
    first, second = (vi.solve(build(batched=True), method, steps=300) for _ in range(2))
    close(first.x["f"], 0.5, 0.02)
    assert torch.equal(first.x["f"], second.x["f"]) and torch.equal(state, torch.get_rng_state())
    assert first.status == "budget" and "draw random numbers" in first.message


@pytest.mark.parametrize("norm", [nn.utils.spectral_norm, nn.utils.parametrizations.spectral_norm])
def test_spectral_norm(norm):
    module = norm(nn.Linear(2, 1, bias=False))
    build = partial(learner, module, lambda f, xi: -f(torch.tensor([3.0, 4.0])).sum())
    with pytest.raises(ValueError, match="batched=True"):
        vi.solve(build())
    trained = vi.solve(build(batched=True), ADAM, steps=300).modules["f"]
    close(trained(torch.eye(2))[:, 0], [0.6, 0.8], 0.01)


def test_a_sparse_embedding():
    table, wanted = nn.Embedding(3, 1, sparse=True), torch.tensor([1.0, 2.0, 3.0])
    loss = lambda f, row: (f(row)[..., 0] - wanted[row[None]]).square().mean()  # noqa: E731
    for batched in (False, True):
        game = learner(table, loss, noise=vi.Scenarios(torch.arange(3)), batched=batched)
        close(vi.solve(game, samples=5000).x["f"], wanted, 1e-3)
    assert table.sparse


def test_tied_and_complex_weights():
    pair = nn.Sequential(nn.Linear(1, 1, bias=False), nn.Linear(1, 1, bias=False))
    pair[1].weight = nn.init.ones_(pair[0].weight)
    result = vi.solve(learner(pair, lambda f, xi: (f(torch.ones(1)) - 4).square().sum()))
    close(result.x["f"].abs(), [2.0], 1e-3)
    assert result.modules["f"][0].weight is result.modules["f"][1].weight
    line, one = nn.Linear(1, 1, bias=False, dtype=torch.cfloat), torch.ones(1, dtype=torch.cfloat)
    loss = lambda f, xi: torch.view_as_real(f(one) - (3 + 4j)).square().sum()  # noqa: E731
    found = vi.solve(learner(line, loss, vi.Ball(1)), ADAM, steps=300).modules["f"].weight.item()
    assert abs(found) == pytest.approx(1, abs=1e-5) and found.real > 0.5 and found.imag > 0.6


def test_starts_that_cannot_be_trained_are_named():
    with pytest.raises(TypeError, match="must be real"):
        vi.Player(lambda x, xi: x["a"].abs(), start=torch.tensor(1j))
    game = learner(nn.Linear(1, 1).bfloat16(), lambda f, xi: f(torch.ones(1)).square().sum())
    with pytest.raises(ValueError, match="16-bit"):
        vi.solve(game)
    assert vi.solve(game, dtype=torch.float32).status == "converged"


def normalising(module=None):
    module = module or nn.Sequential(nn.BatchNorm1d(1), nn.Dropout(0.1), nn.Linear(1, 1))
    noise = lambda count: 5 + 2 * torch.randn(count, 1)  # noqa: E731
    return learner(module, lambda f, xi: (f(xi) - xi).square().mean(), noise=noise, batched=True)


def test_buffers_belong_to_the_solve():
    game = normalising()
    module = game.players["f"]._module
    before = copy.deepcopy(module.state_dict())
    vi.with_weights(module, game.players["f"].start)(torch.randn(4, 1))
    result = vi.solve(game, ADAM, steps=60, runs=2)
    assert all(torch.equal(before[name], value) for name, value in module.state_dict().items())
    first, second = (each[0] for each in result.modules["f"])
    close([first.running_mean.item(), first.running_var.item()], [5, 4], 0.3)
    assert first.num_batches_tracked == 60 and first.running_mean != second.running_mean
    again = vi.solve(game, ADAM, steps=5, runs=2, start=result)
    assert again.modules["f"][1][0].num_batches_tracked == 65


def test_players_that_share_a_module_keep_their_own_buffers():
    norm = nn.BatchNorm1d(1)

    def player(name, shift):
        return vi.Player(
            lambda x, xi: vi.with_weights(norm, x[name])(xi[:, None] + shift).square().mean(),
            start=norm,
        )

    game = vi.Game({"a": player("a", 3), "b": player("b", -3)}, noise=NORMAL, batched=True)
    modules = vi.solve(game, steps=60).modules
    close([modules[name].running_mean.item() for name in "ab"], [3, -3], 0.1)


@pytest.mark.parametrize("method", ["auto", ADAM])
def test_buffers_and_dropout_resume_to_the_bit(method, tmp_path, monkeypatch):
    game, options = normalising(), {"method": method, "steps": 50, "batch": 16}
    whole = vi.solve(game, logdir=tmp_path / "whole", **options)
    with pytest.raises(vi.Interrupted):
        vi.solve(game, logdir=tmp_path / "cut", metrics={"m": games.interrupting(6)}, **options)
    resumed = vi.solve(game, logdir=tmp_path / "cut", resume=True, **options)
    assert resumed.history["residual"] == whole.history["residual"]
    pairs = zip(*(r.modules["f"].state_dict().values() for r in (whole, resumed)), strict=True)
    assert all(torch.equal(*pair) for pair in pairs)
    assert logged(tmp_path / "cut")["cost/f"] == logged(tmp_path / "whole")["cost/f"]


def test_a_gradient_penalty_needs_a_batched_game():
    def loss(f, xi):
        point = xi.reshape(-1, 1).clone().requires_grad_()
        (slope,) = torch.autograd.grad(f(point).sum(), point, create_graph=True)
        return (slope - 2).square().mean() + f(0 * point).square().mean()

    with pytest.raises(ValueError, match="batched=True"):
        vi.solve(learner(nn.Linear(1, 1), loss, noise=NORMAL))
    result = vi.solve(learner(nn.Linear(1, 1), loss, noise=NORMAL, batched=True), samples=6000)
    close(result.x["f"], [2, 0], 1e-4)


def test_the_gan_learns_its_gaussian():
    result = vi.solve(gan.game(width=16), steps=400, batch=64)
    assert gan.mismatch(result.modules["generator"]) < 0.3


def in_batches(game):
    mean = lambda cost: lambda x, xi: cost(x, xi).mean()  # noqa: E731
    players = {name: vi.Player(mean(p.cost), p.domain) for name, p in game.players.items()}
    return vi.Game(players, noise=game.noise, batched=True)


@pytest.mark.parametrize(("build", "truth"), [(duopoly.game, [35, 20]), (games.newsvendor, [125])])
def test_a_small_batched_game_keeps_its_standard_errors(build, truth):
    result = vi.solve(in_batches(build()), samples=8000)
    x, stderr = games.flat(result.x), games.flat(result.stderr)
    assert ((x - torch.tensor(truth)).abs() < 4 * stderr).all() and (stderr < 0.01 * x).all()


def test_an_exact_batched_game_may_branch():
    cost = lambda x, xi: (x["a"] - 3) ** 2 if x["a"] > 1 else 8 - 4 * x["a"]  # noqa: E731
    result = vi.solve(vi.Game({"a": vi.Player(cost)}, batched=True))
    assert result.status == "converged" and result.x["a"].item() == pytest.approx(3)


def test_a_cost_that_is_no_mean_is_trained_and_not_judged():
    cost = lambda x, xi: (x["a"] * (2 + xi)).var() - (x["a"] * (2 + xi)).mean()  # noqa: E731
    result = vi.solve(vi.Game({"a": vi.Player(cost)}, noise=NORMAL, batched=True), steps=400)
    close(result.x["a"], 1, 0.03)
    assert (result.status, result.error) == ("budget", torch.inf) and "not a mean" in result.message


def test_policies_reach_the_equilibrium():
    policy, signals = mlp(1, 20, 20, 1), torch.linspace(-2, 2, 41)[:, None]

    def cost(name, x, s):
        sales = {each: vi.with_weights(policy, x[each])(s[None]) for each in x}
        return -sales[name] * (9 + 3 * s.sin() - sales["a"] - sales["b"])

    players = {name: vi.Player(partial(cost, name), start=policy) for name in "ab"}
    game = vi.Game(players, noise=torch.distributions.Uniform(-2.0, 2.0))
    result = vi.solve(game, steps=600, batch=64)
    close(result.modules["a"](signals), 3 + signals.sin(), 0.15)
    assert (result.status, result.error) == ("budget", torch.inf) and "No bound" in result.message
    start = {name: player.start for name, player in players.items()}
    before, after = (vi.regret(game, x, steps=60, samples=512)["a"] for x in (start, result))
    assert after < 0.01 and before > 5


def test_a_rotating_game_settles():
    pay = lambda x, xi: (x["a"] - 1) * (x["b"] + 2) + 0 * torch.rand(())  # noqa: E731
    players = {"a": vi.Player(pay), "b": vi.Player(lambda x, xi: -pay(x, xi))}
    close(games.flat(vi.solve(vi.Game(players, batched=True), steps=800).x), [1, -2], 0.01)


def test_a_network_written_by_hand_is_recognised():
    def cost(x, s):
        first, bias, second = x["w"].view(3, -1)
        return (second @ torch.tanh(first * s + bias) - s.sin()) ** 2

    game = vi.Game({"w": vi.Player(cost, start=torch.randn(330) / 10)}, noise=NORMAL)
    assert "too many weights" in vi.solve(game, steps=3).message
