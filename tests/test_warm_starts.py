"""A start keeps to its equilibrium or says that it has not, and dynamic games are solved."""

import numpy as np
import pytest
import torch
from resolved import planned
from scipy.optimize import brentq
from scipy.special import lambertw
from support import close

import torchvi as vi
from torchvi._linear.krylov import numerical_range
from torchvi.problems import crossing

LEFT = "left its start, and may have reached another equilibrium"


def has_left(result):
    assert result.status == "converged"
    assert (LEFT in result.message) == any(LEFT in warning for warning in result.warnings)
    return LEFT in result.message


def imitators():
    """Each player is convex, and copies the other. There are three equilibria for a small bias."""

    def player(name, other):
        return vi.Player(lambda x, bias: (x[name] - (2 * x[other]).tanh() - bias) ** 2)

    return vi.Game({"a": player("a", "b"), "b": player("b", "a")})


def imitated(bias, low, high):
    return brentq(lambda a: np.tanh(2 * a) + bias - a, low, high, xtol=1e-14)


@pytest.mark.parametrize("prepared", [True, False])
def test_an_equilibrium_is_followed_until_it_ends(prepared):
    game = imitators()
    solver = vi.Solver(game)
    result = solver.solve(0.0, start={"a": -1.0, "b": -1.0})
    # The lowest equilibrium meets the middle one at a bias of 0.2664.
    for bias in (0.1, 0.2, 0.26, 0.3, 0.0):
        result = solver.solve(bias) if prepared else vi.solve(game, data=bias, start=result)
        is_low = 0 < bias < 0.2664
        close(result.x["a"], imitated(bias, *((-2, -0.44) if is_low else (0.5, 3))), 1e-9)
        assert has_left(result) == (bias == 0.3)


def test_an_unstable_equilibrium_is_followed_too():
    solver = vi.Solver(imitators(), start={"a": 0.0, "b": 0.0})
    for bias in (0.0, 0.05, 0.15):
        result = solver.solve(bias)
        close(result.x["a"], imitated(bias, -0.44, 0.44), 1e-9)
        assert not has_left(result)


def test_a_jump_is_told_beside_a_large_offset():
    game = vi.Game.from_map(lambda x, u: (x - 100) ** 3 - (x - 100) - u, shape=(), start=99.0)
    solver = vi.Solver(game)
    # The lowest root ends at u = 2/√27 = 0.3849.
    assert [has_left(solver.solve(u)) for u in (0.0, 0.38, 0.39)] == [False, False, True]


def test_a_large_change_is_followed_through_the_data_in_between():
    seller = vi.Player(lambda x, q: (0.5 - x["p"]) * (q - x["p"]).sigmoid(), vi.Box(0), start=1.0)
    solver = vi.Solver(vi.Game({"p": seller}))
    for quality in (8.0, 1.0):
        result = solver.solve(quality)
        close(result.x["p"], 1.5 + lambertw(np.exp(quality - 1.5)).real, 1e-12)
        assert not has_left(result)


def test_a_better_response_that_the_search_has_not_met():
    concave = vi.Player(lambda x, slope: slope * x["a"] - x["a"] ** 2, vi.Box(0, 1))
    solver = vi.Solver(vi.Game({"a": concave}))
    assert [solver.solve(slope).x["a"] for slope in (2.1, 1.9, 0.9)] == [0, 0, 1]

    def loss(x, share):
        """A few rich buyers make a second, far higher price worth while."""
        price = x["p"]
        buyers = (6 - 3 * price).sigmoid() + share * (3 - 0.3 * price).sigmoid()
        return (0.5 - price) * buyers

    solver = vi.Solver(vi.Game({"p": vi.Player(loss, vi.Box(0), start=1.0)}))
    prices = torch.linspace(0, 30, 3001)
    for share in (0.0, 0.1, 0.25):
        assert solver.solve(share).costs["p"] <= loss({"p": prices}, share).min()


def test_only_the_cases_that_leave_are_named():
    solver = vi.Solver(imitators(), start={"a": -1.0, "b": -1.0})
    solver.solve(cases=[0.0, 0.0, 0.0])
    result = solver.solve(cases=[0.1, 0.4, 0.2])
    assert has_left(result) and "in run or case 1." in result.message
    assert (result.x["a"] > 0).tolist() == [False, True, False]


def test_a_monotone_game_has_nothing_to_leave():
    player = vi.Player(lambda x, price: price @ x["a"], vi.Simplex(), shape=3)
    solver = vi.Solver(vi.Game({"a": player}))
    for prices in ([1.0, 2, 3], [3.0, 1, 2], [2.0, 2, 1], [1.0, 1, 4]):
        result = solver.solve(prices)
        close(result.costs["a"], 1, 1e-12)
        assert not has_left(result)


def test_a_well_that_the_search_has_met_is_valued_again():
    player = vi.Player(lambda x, tilt: (x["a"] ** 2 - 1) ** 2 + tilt * x["a"], vi.Box(-2, 2))
    solver = vi.Solver(vi.Game({"a": player}))
    for tilt in (0.3, 0.2, 0.1, -0.1, -0.2):
        result = solver.solve(tilt)
        assert result.x["a"] * tilt < 0
        assert has_left(result) == (tilt == -0.1)
        assert ("left out" in result.message) == (tilt in (0.2, 0.1, -0.2))


def test_a_start_in_a_worse_well_does_not_inherit_the_search():
    player = vi.Player(lambda x, _: (x["a"] ** 2 - 1) ** 2 + 0.3 * x["a"])
    solver = vi.Solver(vi.Game({"a": player}, shared=lambda x: x["a"] - 5))
    best = solver.solve().x["a"]
    result = solver.solve(start={"a": 1.0})
    assert best < 0 and has_left(result)
    close(result.x["a"], best, 1e-9)


def test_a_minimum_that_turns_into_a_maximum_is_not_kept():
    player = vi.Player(lambda x, bend: (x["a"] - 1) ** 4 + bend * (x["a"] - 1) ** 2, start=1.0)
    solver = vi.Solver(vi.Game({"a": player}))
    for bend in (2.0, 1.0):
        close(solver.solve(bend).x["a"], 1, 1e-12)
    result = solver.solve(-2.0)
    close((result.x["a"] - 1).abs(), 1, 1e-9)
    assert has_left(result)


def test_a_game_with_a_fee_is_always_searched():
    player = vi.Player(lambda x, fee: fee * (x["a"] > 0) + x["a"] * (x["a"] - 4), vi.Box(0, 9))
    solver = vi.Solver(vi.Game({"a": player}))
    for fee in (1.0, 3.9, 4.1):
        result = solver.solve(fee)
        close(result.x["a"], 2 * (fee < 4), 1e-12)
        assert "left out" not in result.message


@pytest.mark.parametrize("risk", [None, vi.Worst(), vi.Mean()])
def test_a_start_brings_its_duals(risk, tmp_path):
    days = vi.Scenarios([1.0, 2.0, 4.0], weights=[1, 0, 2])
    own = {"size": vi.Variable(), "use": vi.Variable(shape=2, observes="all")}
    limit = vi.Constraint(lambda x, _: x["a"]["use"] - x["a"]["size"], risk=risk)
    player = vi.Player(
        lambda x, xi: x["a"]["size"] + (x["a"]["use"] - xi).square().sum(),
        own,
        constraints={"limit": limit},
    )
    game = vi.Game({"a": player}, noise=days, shared=lambda x: x["a"]["size"] - 2)
    first = vi.solve(game, logdir=tmp_path)
    assert first.prices > 0.1 and first.duals["a/limit"].max() > 0.1
    again = vi.solve(game, start=tmp_path)
    assert (again.status, again.steps) == ("converged", 1)
    close(again.duals["a/limit"], first.duals["a/limit"], 1e-9)


def test_a_first_order_method_starts_from_the_duals():
    player = vi.Player(lambda x, _: (x["a"] - 3) ** 2, constraints={"cap": lambda x, _: x["a"] - 1})
    game = vi.Game({"a": player})
    stayed = vi.solve(game, "hsa", steps=3, start=vi.solve(game))
    close([stayed.x["a"].item(), stayed.duals["a/cap"].item()], [1, 4], 1e-12)


@pytest.mark.parametrize(("count", "states", "seed"), [(3, False, 11), (2, True, 12)])
def test_cars_cross_from_a_colliding_start_and_keep_their_order(count, states, seed):
    by_controls = crossing.game(count, 20, seed)
    solver = vi.Solver(crossing.game(count, 20, seed, states))
    start = None
    for state, result in crossing.receding(solver, crossing.first_state(count, seed), 4):
        assert not has_left(result)
        assert result.violation["apart"] < 1e-9 < result.duals["apart"].max()
        close(
            sum(result.costs.values()),
            planned(by_controls, state, start or result.x, ftol=1e-10).fun,
            1e-6,
        )
        start = crossing.one_period_on(state, result)[1]


def test_the_crossing_is_drawn(tmp_path, capsys):
    """The cars cannot yet see each other, so all their controls are only rounding."""
    figure = tmp_path / "paths.png"
    crossing.main(["--cars", "2", "--horizon", "6", "--periods", "6", "--figure", str(figure)])
    assert capsys.readouterr().out.count("converged") == 6
    assert figure.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e4])
def test_points_keep_out_of_a_disc_in_any_units(unit):
    goals = unit * torch.tensor([[0.3, 0.4], [-0.1, 0.0]])

    def cost(own, x, _):
        return (own - goals).square().sum(1)

    outside = {"outside": lambda own, x, _: unit**2 - own.square().sum(1)}
    points = vi.Population(cost, count=2, shape=2, constraints=outside)
    result = vi.solve(vi.Game({"points": points}))
    assert result.status == "converged"
    close(result.x["points"] / unit, [[0.6, 0.8], [-1, 0]], 1e-9)


@pytest.mark.parametrize("size", [3, 12])
def test_the_numerical_range_is_that_of_the_symmetric_part(size):
    random = torch.Generator().manual_seed(size)
    matrix, start = (torch.randn(2, size, *last, generator=random) for last in ([size], []))
    least, most, _ = numerical_range(lambda v: (matrix @ v[..., None])[..., 0], start, 12)
    close(
        torch.cat([least, most], 1),
        torch.linalg.eigvalsh((matrix + matrix.mT) / 2)[:, [0, -1]],
        1e-9,
    )
