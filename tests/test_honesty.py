"""A wrong point is never called converged, and a failure says what to do."""

import games
import pytest
import torch
from games import solo
from support import close

import torchvi as vi
from torchvi.problems import duopoly, river_basin


@pytest.mark.parametrize("method", ["auto", "extragradient", "hsa"])
def test_bilinear_game(method):
    players = {
        "x": vi.Player(lambda x, xi: x["x"] * x["y"], start=1),
        "y": vi.Player(lambda x, xi: -x["x"] * x["y"], start=1),
    }
    result = vi.solve(vi.Game(players), method, steps=500 if method == "hsa" else None)
    assert (result.status == "converged") == (method != "hsa")
    assert (games.flat(result.x).abs().max() < 1e-8) == (method != "hsa")


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("s", [1e-8, 1, 1e8])
@pytest.mark.parametrize("scaled", ["both costs", "one cost", "units"])
def test_stopping_is_free_of_units(s, scaled, dtype):
    weights = {"both costs": (s, s), "one cost": (s, 1), "units": (1, 1)}[scaled]
    unit = s if scaled == "units" else 1

    def player(name, weight):
        return vi.Player(
            lambda x, xi: weight * x[name] / unit * ((x["a"] + x["b"]) / unit - 3), vi.Box(0)
        )

    result = vi.solve(
        vi.Game({n: player(n, w) for n, w in zip("ab", weights, strict=True)}), dtype=dtype
    )
    assert result.status == "converged"
    close(games.flat(result.x) / unit, 1, 1e-7 if dtype == torch.float64 else 2e-4)


def test_a_stationary_maximum_is_no_equilibrium():
    game = solo(lambda a: -(a**2), vi.Box(-1, 1))
    result = vi.solve(game)
    assert result.status == "converged" and result.x["a"].abs() == 1
    assert "negative curvature" in result.warnings[0]
    assert vi.solve(game, "extragradient").status == "stalled"
    close(vi.regret(game, {"a": 0.0})["a"], 1, 1e-8)


def test_a_map_that_is_not_monotone_is_reported():
    players = {
        "a": vi.Player(lambda x, xi: x["a"] * (x["a"] / 2 + 3 * x["b"])),
        "b": vi.Player(lambda x, xi: x["b"] * (x["b"] / 2 + 3 * x["a"])),
    }
    assert "not monotone" in vi.solve(vi.Game(players)).warnings[0]


@pytest.mark.parametrize("method", ["auto", "hsa"])
@pytest.mark.parametrize(
    "game",
    [
        games.matrix_game([[1, 1], [1, 1]]),
        vi.Game.from_map(lambda x, xi: 0 * x, vi.Box(0, 1), shape=3),
        vi.Game(
            {"a": vi.Player(lambda x, xi: xi * x["a"], vi.Box(0, 1))}, noise=vi.Scenarios([0.0])
        ),
    ],
)
def test_flat_games(game, method):
    result = vi.solve(game, method, steps=300)
    assert result.status == "converged" and result.residual < 1e-15
    x = games.flat(result.x)
    assert x.min() >= 0 and x.max() <= 1 and games.flat(result.stderr).isfinite().all()


def test_steps_lost_to_rounding_are_a_stall():
    game = vi.Game.from_map(lambda x, xi: torch.ones_like(x), shape=1, start=1e4)
    assert vi.solve(game, "hsa", theta=1e-4, dtype=torch.float32, steps=50).status == "stalled"


def test_a_cost_that_turns_nan():
    result = vi.solve(solo(lambda a: -a + 0 * (2 - a).sqrt()), "hsa")
    assert result.status == "diverged"
    assert "player 'a'" in result.message and "NaN or infinite at step 5" in result.message
    close(result.x["a"], 1 + 1 / 2 + 1 / 3 + 1 / 4, 1e-12)


@pytest.mark.parametrize("method", ["auto", "hsa"])
def test_smoothing_outside_the_domain(method):
    result = vi.solve(solo(lambda a: a**1.5, vi.Box(0, 1)), method, smoothing=vi.MCR(0.1))
    assert result.status == "diverged" and result.x["a"].isfinite()
    assert all(part in result.message for part in ("Smoothing", "player 'a'", "step", "clamp"))


@pytest.mark.parametrize("steps", [10, 500])
def test_a_huge_stepsize(steps):
    result = vi.solve(solo(lambda a: (a - 1) ** 2), "hsa", theta=1e6, steps=steps)
    assert result.status == "diverged" and result.x["a"].isfinite()
    assert all(part in result.message for part in ("blew up", "player 'a'", "smaller stepsize"))


def test_a_game_without_an_equilibrium():
    result = vi.solve(solo(lambda a: a))
    assert result.status == "diverged" and "bound the domain" in result.message


@pytest.mark.parametrize("method", ["auto", "hsa"])
def test_one_diverging_run_leaves_the_others(method):
    game = solo(lambda a: (a - 1) ** 2 / 2 + 0 * a.sqrt(), start=1)
    result = vi.solve(game, method, runs=3, start={"a": torch.tensor([2.0, -1.0, 3.0])})
    assert result.run_status == ["converged", "diverged", "converged"]
    close(result.x["a"], [1, -1, 1], 1e-8)


def targets(shared, domain=None):
    players = {n: vi.Player(lambda x, xi, n=n: (x[n] - 1) ** 2, domain) for n in "ab"}
    return vi.Game(players, shared=lambda x: shared(x["a"] + x["b"]))


def test_the_price_falls_on_the_binding_constraint():
    result = vi.solve(targets(lambda total: [total - 5, total - 1]))
    close(games.flat(result.x), 0.5, 1e-8)
    close(result.prices, [0, 1], 1e-8)


@pytest.mark.parametrize(
    "game",
    [targets(lambda total: [total - 1, 2 - total]), targets(lambda total: total + 1, vi.Box(0))],
)
def test_contradictory_constraints(game):
    result = vi.solve(game)
    assert result.status == "diverged" and "contradictory" in result.message


def test_a_short_budget_is_not_blamed_on_the_constraints():
    assert vi.solve(river_basin.game(), "hsa", steps=3).status == "budget"


def test_regret_matches_the_closed_form():
    savings = vi.regret(duopoly.game(), {"a": 30.0, "b": 10.0})
    close(games.flat(savings), [10**2, 12.5**2], 2.5)
    assert games.flat(vi.regret(duopoly.game(), {"a": 35.0, "b": 20.0})).max() < 0.01


def test_regret_of_members_under_shared_constraints():
    game = river_basin.game()
    close(vi.regret(game, vi.solve(game, runs=2))["firms"], torch.zeros(2, 3), 1e-6)
    alone = torch.tensor([100 / 3.25, 24.0, 100 / 4.125])
    saved = alone * (3 - torch.tensor([0.1, 0.12, 0.15]) - torch.tensor([0.02, 0.06, 0.02]) * alone)
    close(vi.regret(game, {"firms": torch.zeros(3)})["firms"], saved, 1e-6)


def test_regret_within_a_joint_set():
    game = vi.Game(targets(None).players, joint=vi.Polyhedron([[1, 1]], [1]))
    close(games.flat(vi.regret(game, {"a": 0.0, "b": 0.5})), [0.75, 0.25], 1e-7)


def test_regret_needs_costs_and_every_player():
    with pytest.raises(ValueError, match="no costs"):
        vi.regret(games.kojima_shindo(), {"x": torch.zeros(4)})
    with pytest.raises(ValueError, match="no decision for player 'b'"):
        vi.regret(duopoly.game(), {"a": 1.0})
