"""Modules out of a saved result, and the file of tensors beside it."""

import errno
import json
import os
import shutil
from functools import partial

import games
import pytest
import released_4
import torch
from torch import nn

import torchvi as vi
from torchvi._solve import storage
from torchvi.problems import duopoly

ADAM = partial(torch.optim.Adam, lr=0.05)


class Block(nn.Module):
    def __init__(self, width=4):
        super().__init__()
        self.body = nn.Sequential(nn.Linear(4, width), nn.BatchNorm1d(width), nn.Linear(width, 4))
        self.register_buffer("mask", torch.tensor([True, False, True, True]), persistent=False)
        self.register_buffer("phase", torch.tensor(1j))

    def forward(self, data):
        return data + self.mask * self.body(data)


def output(module, data):
    values = module(data)
    return values[0] if isinstance(values, tuple) else values


def fitting(net):
    def cost(x, xi):
        return (output(vi.with_weights(net, x["f"]), xi).abs() - 1).square().mean()

    noise = lambda count: 2 + torch.randn(count, 4)  # noqa: E731
    return vi.Game({"f": vi.Player(cost, start=net)}, noise=noise, batched=True)


def train(game, **options):
    return vi.solve(game, ADAM, **{"steps": 3, "batch": 8, **options})


def check_alike(ours, theirs):
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict(), atol=0, rtol=0)
    data = torch.randn(5, 4)
    assert torch.equal(output(ours.eval(), data), output(theirs.eval(), data))


def tied():
    layer, other = nn.Linear(4, 4), nn.Linear(4, 4, bias=False)
    other.weight = layer.weight
    layer.bias.requires_grad_(False)
    return nn.Sequential(layer, nn.Hardtanh(-torch.inf, 0.5), other, layer)


LAYERS = {
    "batch norm": lambda: nn.Sequential(nn.Linear(4, 3), nn.BatchNorm1d(3), nn.Dropout(0.2)),
    "convolution": lambda: nn.Sequential(nn.Unflatten(1, (2, 2)), nn.Conv1d(2, 3, 2), nn.GELU()),
    "lstm": lambda: nn.LSTM(4, 3, bidirectional=True),
    "transformer": lambda: nn.TransformerEncoderLayer(4, 2, 8),
    "tied": tied,
    "wide": lambda: nn.Sequential(nn.Linear(4, 900), nn.BatchNorm1d(900), nn.Linear(900, 1)),
}


@pytest.mark.parametrize("name", LAYERS)
def test_torchs_own_layers_come_back_without_the_game(name, tmp_path):
    torch.manual_seed(0)
    result = train(fitting(LAYERS[name]()), logdir=tmp_path)
    loaded = vi.Result.load(tmp_path)
    assert loaded.to_json() == result.to_json()
    assert len(list(tmp_path.glob("result.json.*.pt"))) == (name == "wide")
    ours, theirs = loaded.modules["f"], result.modules["f"]
    assert repr(ours) == repr(theirs) and ours.training
    assert [p.requires_grad for p in ours.parameters()] == [
        p.requires_grad for p in theirs.parameters()
    ]
    check_alike(ours, theirs)


def hooked():
    net = nn.Linear(4, 4)
    net.register_forward_hook(lambda module, given, values: 2 * values)
    return net


def normalized():
    return nn.utils.parametrizations.spectral_norm(nn.Linear(4, 4))


@pytest.mark.parametrize("build", [Block, partial(Block, 600), hooked, normalized])
def test_other_modules_have_their_state_and_come_back_with_the_game(build, tmp_path):
    torch.manual_seed(0)
    result = train(fitting(build()), logdir=tmp_path)
    loaded, trained = vi.Result.load(tmp_path), result.modules["f"]
    assert loaded.to_json() == result.to_json()
    with pytest.raises(TypeError, match=r"not its code.*game=game"):
        loaded.modules["f"](torch.ones(2, 4))
    own = build()
    own.load_state_dict(loaded.modules["f"].state_dict())
    check_alike(own, trained)
    check_alike(vi.Result.load(tmp_path, game=fitting(build())).modules["f"], trained)


@pytest.mark.parametrize(
    ("game", "words"),
    [
        (lambda: fitting(Block(5)), r"'body.0.weight' is \(5, 4\) in the game, and \(4, 4\)"),
        (duopoly.game, "has the players"),
        (Block, "must be the Game"),
    ],
)
def test_another_game_is_refused(game, words, tmp_path):
    train(fitting(Block()), logdir=tmp_path)
    with pytest.raises((ValueError, TypeError), match=words):
        vi.Result.load(tmp_path, game=game())


def test_each_run_and_member_keeps_its_buffers_in_a_saved_start(tmp_path):
    norm = nn.BatchNorm1d(1)

    def cost(own, x, xi):
        rows = enumerate(own)
        return torch.stack([vi.with_weights(norm, w)(xi + 5 * i).square().mean() for i, w in rows])

    players = {"f": vi.Population(cost, count=2, start=norm)}
    game = vi.Game(players, noise=lambda count: torch.randn(count, 1), batched=True)
    first = train(game, runs=2, logdir=tmp_path)
    again = train(game, runs=2, start=tmp_path)
    assert again.to_json() == train(game, runs=2, start=first).to_json()
    assert [[m.num_batches_tracked for m in run] for run in again.modules["f"]] == [[6, 6]] * 2
    means = [
        [[m.running_mean.item() for m in run] for run in each.modules["f"]]
        for each in (first, vi.Result.load(tmp_path), vi.Result.load(tmp_path, game=game))
    ]
    assert means[0] == means[1] == means[2] and len({*means[0][0], *means[0][1]}) == 4


def test_a_sparse_buffer_comes_from_the_game(tmp_path):
    net = nn.Linear(2, 1)
    net.register_buffer("graph", torch.eye(2).to_sparse())
    game = vi.Game({"f": vi.Player(lambda x, xi: x["f"].square().sum(), start=net)})
    result = vi.solve(game, "hsa", steps=1, logdir=tmp_path)
    module = vi.Result.load(tmp_path, game=game).modules["f"]
    assert module.graph.is_sparse and torch.equal(module.bias, result.modules["f"].bias)


def test_a_module_that_was_changed_is_saved_as_it_is(tmp_path):
    result = train(fitting(nn.Linear(4, 1)))
    nn.init.ones_(result.modules["f"].weight)
    result.save(tmp_path / "r.json")
    loaded = vi.Result.load(tmp_path / "r.json")
    check_alike(loaded.modules["f"], result.modules["f"])
    assert torch.equal(loaded.x["f"], result.x["f"])


def test_a_file_without_modules_gives_them_with_the_game(tmp_path):
    build, options, stored, _ = released_4.RUNS["batch-norm-runs"]
    folder = shutil.copytree(games.DATA / "version-4/batch-norm-runs", tmp_path / "run")
    assert vi.Result.load(folder).modules == {}
    torch.manual_seed(0)
    game = build()
    loaded = vi.Result.load(folder, game=game)
    weights = nn.utils.parameters_to_vector(loaded.modules["f"][1].parameters())
    assert torch.equal(weights, loaded.x["f"][1]) and "resume it" in loaded.warnings[-1]
    vi.solve(game, logdir=folder, resume=True, **options, **stored)
    assert vi.Result.load(folder).modules["f"][1][0].num_batches_tracked == 20


def test_a_million_weights_take_about_their_own_size(tmp_path):
    torch.set_default_dtype(torch.float32)
    layers = nn.Linear(4, 1000), nn.BatchNorm1d(1000), nn.Linear(1000, 1000)
    result = train(fitting(nn.Sequential(*layers)), steps=1, batch=2)
    result.save(tmp_path / "r.json")
    assert sum(path.stat().st_size for path in tmp_path.iterdir()) < 1.01 * result.x["f"].nbytes
    loaded = vi.Result.load(tmp_path / "r.json")
    torch.testing.assert_close((loaded.x, loaded.stderr), (result.x, result.stderr), atol=0, rtol=0)
    check_alike(loaded.modules["f"], result.modules["f"])


@pytest.fixture
def large(monkeypatch, tmp_path):
    """Two results that need a side file, of which the first is saved."""
    monkeypatch.setattr(storage, "SETTINGS", storage.StorageSettings(most_numbers=2))
    first, second = (vi.solve(duopoly.game(), "hsa", steps=n, runs=3) for n in (2, 3))
    first.save(tmp_path / "r.json")
    return first, second, tmp_path / "r.json"


def test_any_large_tensor_or_curve_goes_to_the_side_file(large):
    first, second, path = large
    record = json.loads(path.read_text())
    assert record["x"]["a"] is None and record["history"]["runs/residual"] is None
    assert vi.Result.load(path).to_json() == first.to_json()
    second.save(path)
    assert len(list(path.parent.iterdir())) == 2
    vi.solve(duopoly.game(), "hsa", steps=2).save(path)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("writes", [0, 1])
def test_a_full_disk_leaves_the_earlier_pair_of_files(writes, large, monkeypatch):
    first, second, path = large
    room = iter(range(writes))

    def fsync(descriptor):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(OSError, match="No space left"):
        second.save(path)
    assert vi.Result.load(path).to_json() == first.to_json()


def test_a_damaged_or_missing_side_file_is_named(large):
    *_, path = large
    (side,) = path.parent.glob("*.pt")
    side.write_bytes(side.read_bytes()[:-1])
    with pytest.raises(ValueError, match=f"{side.name} are truncated or changed"):
        vi.Result.load(path)
    side.unlink()
    with pytest.raises(FileNotFoundError, match=f"{side.name}, which is missing"):
        vi.Result.load(path)


def test_a_layer_that_this_torch_lacks_keeps_its_weights(tmp_path):
    result = train(fitting(nn.Linear(4, 1)))
    (tmp_path / "r.json").write_text(result.to_json().replace('"Linear"', '"Linear9"'))
    module = vi.Result.load(tmp_path / "r.json").modules["f"]
    assert torch.equal(module.weight, result.modules["f"].weight) and "Linear9" in repr(module)
