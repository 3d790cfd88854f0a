"""Jacobians by blocks and their factors, against dense autograd and LAPACK."""

import games
import pytest
import torch
from support import close

import torchvi as vi
from torchvi._linear import analysis, blocks, elimination, sparse
from torchvi._linear.systems import Systems
from torchvi._mcp.derivative import dense_jacobian
from torchvi._sampled import fitting, shards
from torchvi._sampled.forms import Request, formulate
from torchvi.problems import capacity_market, cournot


def random_game(seed, size, share, *, tree=False, risk=None):
    torch.manual_seed(seed)
    count, mix = 400 // size, torch.randn(size, size) * (torch.rand(size, size) < share)
    own = {
        "k": vi.Variable(vi.Box(0), shape=2),
        "y": vi.Variable(vi.Simplex() if seed % 2 else vi.Box(-1, 1), shape=size, observes="all"),
        "n": vi.Variable(observes=(lambda xi: xi["node"]) if tree else None),
    }

    def cost(x, xi):
        k, y, n = x["a"].values()
        # The last term has entries in one scenario alone.
        rare = (xi["day"] == count - 2) * (y[0] * y[-1]).square()
        return (
            (mix @ y - xi["aim"]).square().sum()
            + (k.sum() + n - y[1]).square()
            + n**2
            + k @ k
            + rare
        )

    limits = {"cap": lambda x, xi: x["a"]["y"][:2] - x["a"]["k"]}
    data = {
        "aim": torch.randn(count, size),
        "node": torch.arange(count) % 3,
        "day": torch.arange(count),
    }
    return vi.Game(
        {"a": vi.Player(cost, own, constraints=limits, risk=risk)}, noise=vi.Scenarios(data)
    )


@pytest.mark.parametrize("runs", [1, 2])
@pytest.mark.parametrize(
    "options",
    [
        {"size": 8, "share": 0.2},
        {"size": 9, "share": 0.2, "tree": True},
        {"size": 5, "share": 0.3, "risk": vi.CVaR(0.8, 0.5)},
        {"size": 40, "share": 1.0},
        {"size": 41, "share": 0.9, "tree": True},
    ],
    ids=["sparse", "tree", "risk", "dense core", "dense tree"],
)
def test_products_and_solves(options, runs, monkeypatch):
    # At these sizes another solver would be quicker.
    monkeypatch.setattr(analysis.Analysis, "_on_host", lambda *arguments: {})
    monkeypatch.setattr(analysis, "SETTINGS", analysis.AnalysisSettings(seconds_per_dense_entry=1))
    monkeypatch.setattr(blocks, "SETTINGS", blocks.BlockSettings(least_batch=2))
    game = random_game(options["size"], **options)
    system = Systems(formulate(Request(runs=runs), game, torch.empty(0))).get(spare=True)
    assert isinstance(system.jacobians._sparse[1].solver, elimination.Elimination)
    size = system.mcp.size
    z = system.mcp.within_rows(torch.rand(runs, size))
    matrix, dense = system.linearize(z)[1], dense_jacobian(system.derivative(z), 500)
    v, rows, columns, diagonal = torch.rand(4, runs, size) + 0.5
    scaled = rows[..., None] * dense * columns[:, None] + diagonal.diag_embed()
    for transposed in (False, True):
        entries, whole = (dense.mT, scaled.mT) if transposed else (dense, scaled)
        close(matrix.times(v, transposed=transposed), (entries @ v[..., None])[..., 0], 1e-11)
        # The terms of a wide sum count even where they cancel.
        least = (entries.abs() @ v[..., None])[..., 0]
        assert (matrix.magnitudes(v, transposed=transposed) >= least - 1e-11).all()
        wanted = torch.linalg.solve(whole, v)
        close(matrix.unpivoted(rows, columns, diagonal).solve(v, transposed), wanted, 1e-10)
        # Spoilt factors must be noticed, and give way to pivoted ones.
        with monkeypatch.context() as patch:
            patch.setattr(sparse.Rescaled, "solve", lambda self, rhs, transposed: 1 + 0 * rhs)
            found = matrix.factor(rows, columns, diagonal).solve(v, transposed=transposed)
        close(found, wanted, 1e-9)


def test_an_entry_that_appears_later_is_found():
    def cost(x, xi):
        y = x["a"]
        return (y - xi).square().sum() + (y[0] + y[1] - 50).clamp(min=0) ** 3

    aims = torch.cat([torch.rand(199, 2), torch.tensor([[40.0, 15]])])
    player = vi.Player(cost, vi.Variable(shape=2, observes="all"))
    result = vi.solve(vi.Game({"a": player}, noise=vi.Scenarios(aims)))
    assert result.status == "converged"
    excess = (61**0.5 - 1) / 6
    close(result.x["a"][-1], aims[-1] - 1.5 * excess**2, 1e-9)


@pytest.mark.parametrize("depth", [0.0, 0.3], ids=["a saddle", "a shallow well"])
def test_one_scenario_at_a_false_optimum_is_noticed(depth):
    def cost(x, xi):
        y = x["a"]
        return torch.where(xi == 7, (y**2 - 1) ** 2 + depth * y, (y - 1) ** 2)

    days, start = torch.arange(3000), torch.ones(3000)
    start[7] = 0.96 if depth else 0.0
    player = vi.Player(cost, vi.Variable(vi.Box(-1.1, 2), observes="all"))
    result = vi.solve(
        vi.Game({"a": player}, noise=vi.Scenarios(days)), start={"a": start}, steps=30
    )
    paid = cost({"a": result.x["a"][7]}, days[7])
    assert result.status != "converged" or paid < 1e-9 - depth


def test_many_firms():
    result = vi.solve(games.benchmark(2000, 10))
    assert result.status == "converged"
    x = result.x["firms"]
    slopes = games.benchmark(2000, 10).map(result.x)["firms"]
    close(
        vi.BoxSection(0, [1] * 10 + [3] * 10, [1] * 10 + [-1] * 10, 0).project(x - slopes), x, 1e-10
    )


def test_a_game_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(fitting, "free_bytes", lambda device: 2e8)
    with pytest.raises(MemoryError, match=r"284,004 unknowns.*0\.2 GB is free.*1,000 scenarios"):
        vi.solve(capacity_market.game(days=1000))
    with pytest.raises(MemoryError, match="extragradient"):
        vi.solve(cournot.game(firms=60_000, noisy=False))
    with pytest.raises(MemoryError, match="fewer runs"):
        vi.solve(cournot.game(), runs=10**7)


def test_a_population_is_divided_only_if_that_changes_nothing():
    x = {"firms": torch.rand(7, 20)}
    assert shards.is_divisible(games.benchmark(7, 10), "firms", slice(2, 5), x, None)
    ranked = vi.Population(
        lambda own, x, xi: own.sum(1) * torch.arange(len(own)), count=7, shape=20
    )
    assert not shards.is_divisible(vi.Game({"firms": ranked}), "firms", slice(2, 5), x, None)
