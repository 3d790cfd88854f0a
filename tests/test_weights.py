"""A row of weight 0 is absent, and any positive weight counts with its true size."""

import math
import shutil
import signal

import games
import numpy as np
import pytest
import released_2
import torch
from scipy.stats import binom
from support import close

import torchvi as vi
from torchvi._nash.absent import _AbsentRows

FLOATS = [torch.float64, torch.float32]


def solved(game, **options):
    result = vi.solve(game, **options)
    assert result.status == "converged", result.message
    return result


def solo(cost, data, weights, domain=None, **options):
    player = vi.Player(lambda x, xi: cost(x["a"], xi), domain, **options)
    return vi.Game({"a": player}, noise=vi.Scenarios(data, weights))


def squares(a, xi):
    return (a - xi) ** 2


def stages(shape=()):
    later = vi.Variable(vi.Box(0), shape=shape, observes="all")
    return {"k": vi.Variable(vi.Box(0)), "y": later}


def capacity(data, weights, risk=None):
    """Output meets the demand, within a capacity that is bought before."""
    limits = {
        "capacity": lambda x, xi: x["a"]["y"] - x["a"]["k"],
        "demand": lambda x, xi: xi - x["a"]["y"],
    }
    return solo(
        lambda a, xi: a["k"] + 2 * a["y"], data, weights, stages(), constraints=limits, risk=risk
    )


@pytest.mark.parametrize("dtype", FLOATS)
def test_the_worst_case_counts_every_positive_weight(dtype):
    weights = binom.pmf(np.arange(22), 20, 0.05)
    result = solved(solo(squares, np.arange(22.0), weights, risk=vi.Worst()), dtype=dtype)
    close(result.x["a"], 10, 1e-5)
    close(result.costs["a"], 100, 1e-3)
    assert result.costs["a"].dtype == dtype


@pytest.mark.parametrize(("weight", "dtype"), [(0, 0), (1e-300, 0), (1e-50, 1)])
def test_limits_on_the_worst_case(weight, dtype):
    limit = vi.Constraint(lambda x, xi: xi - x["a"], risk=vi.Worst())
    game = solo(lambda a, xi: a, [2.0, 6, 50], [1, 1, weight], constraints={"c": limit})
    result = solved(game, dtype=FLOATS[dtype])
    close(result.x["a"], 50 if weight else 6, 1e-5)
    close(result.duals["a/c"], 1, 1e-5)
    assert result.violation["a/c"] < 1e-5


@pytest.mark.parametrize("risk", [None, vi.Worst()], ids=str)
def test_a_rare_scenario_binds_the_first_stage_through_its_recourse(risk):
    result = solved(capacity([2.0, 6, 50], [1, 1, 1e-300], risk))
    close(result.x["a"]["k"], 50, 1e-8)
    close(result.x["a"]["y"], [2, 6, 50], 1e-8)
    close(result.costs["a"], 150 if risk else 58, 1e-8)


def test_a_capacity_serves_the_whole_tail_of_a_distribution():
    demand = np.arange(41.0)
    result = solved(capacity(demand, binom.pmf(demand, 40, 0.05)))
    close(result.x["a"]["y"], demand, 1e-8)
    close(result.costs["a"], 40 + 2 * 2, 1e-10)


@pytest.mark.parametrize(("weight", "far"), [(0, 1e9), (1e-30, 1e12), (1e-120, 1e120)])
def test_a_mean_has_the_true_weights(weight, far):
    data = np.array([1, 3, far])
    mean = np.average(data, weights=[1, 1, weight])
    result = solved(solo(squares, data, [1, 1, weight]))
    close(result.x["a"], mean, 1e-12)
    variance = np.average((data - mean) ** 2, weights=[1, 1, weight])
    assert float(result.costs["a"]) == pytest.approx(variance, rel=1e-12)


def test_a_rare_windfall_does_not_move_the_worst_case():
    game = solo(lambda a, xi: (a - 5) ** 2 - xi * a, [0.0, 2, 1e12], [1, 1, 1e-30], risk=vi.Worst())
    close(solved(game).x["a"], 5, 1e-9)


def test_weights_that_underflow_stay_positive():
    noise = {name: vi.Scenarios([0.0, 4, 90], [1e200, 1e-200, 0]) for name in "uv"}
    player = vi.Player(lambda x, xi: (x["a"] - xi["u"] - xi["v"]) ** 2, risk=vi.Worst())
    result = solved(vi.Game({"a": player}, noise=noise))
    close(result.x["a"], 4, 1e-8)
    assert len(result.scenarios["u"]) == 9


@pytest.mark.parametrize("dtype", FLOATS)
def test_a_rare_penalty_has_its_true_size(dtype):
    limit = {"short": lambda x, xi: xi - x["a"]["y"] - x["a"]["k"]}

    def cost(a, xi):
        return a["k"] ** 2 + (3 + (10 * xi - 20).exp()) * a["y"]

    game = solo(cost, [2.0, 9], [1, math.exp(-70)], stages(), constraints=limit)
    close(solved(game, dtype=dtype).x["a"]["k"], 2, 1e-5)


@pytest.mark.parametrize("rate", [1e-6, 1e-24])
def test_a_rare_scenario_with_dear_recourse_stays_rare(rate):
    limit = {"need": lambda x, xi: 5 - x["a"]["k"] - (1 - xi).exp() * x["a"]["y"]}
    game = solo(
        lambda a, xi: a["k"] ** 2 + a["y"],
        [1, 1 - math.log(rate)],
        [1, 1e-40],
        stages(),
        constraints=limit,
    )
    close(solved(game).x["a"]["k"], 0.5, 1e-12)


def test_a_raised_weight_that_shows_is_not_converged():
    limit = {"c": lambda x, xi: x["a"] - 100 - xi}
    game = solo(
        lambda a, xi: (a - 1) ** 2 + (a * xi).exp(), [0.0, 80], [1, 1e-90], constraints=limit
    )
    result = vi.solve(game, dtype=torch.float32)
    assert result.status == "stalled" and "float64" in result.message


def test_drawn_scenarios_may_lack_the_worst():
    game = solo(squares, [1.0, 3, 21, 99], [1, 1, 1e-30, 0], risk=vi.Worst())
    result = vi.solve(game, samples=40)
    assert result.scenarios.max() == 3 and "samples=" in result.warnings[0]


@pytest.mark.parametrize("options", [{}, {"samples": 2000}, {"method": "hsa", "steps": 300}])
def test_the_cost_of_an_absent_row_is_never_asked_for(options):
    game = solo(lambda a, xi: (a - xi.log()) ** 2 / 2, [-1, math.e, 0], [0, 1, 0])
    result = vi.solve(game, **options)
    close(result.x["a"], 1, 1e-2)
    assert vi.regret(game, result, samples=64)["a"] < 1e-4


def test_absent_rows_get_recourse_where_there_is_any():
    game = capacity([50.0, 2, 3, 6], [0, 1, 0, 1])
    game.noise.labels = list("wxyz")
    seen = []
    result = solved(game, metrics={"rows": lambda x: seen.append(len(x["a"]["y"])) or 0})
    close(result.x["a"]["k"], 6, 1e-8)
    close(result.x["a"]["y"][1:], [2, 3, 6], 1e-8)
    close(result.duals["a/demand"], [0, 2, 2, 4], 1e-8)
    close(result.costs["a"], 14, 1e-8)
    assert max(result.violation.values()) < 1e-9 and set(seen) == {4}
    assert result.scenarios.tolist() == [50, 2, 3, 6] and result.scenario_labels == list("wxyz")
    assert "scenario 0 ('w'), of weight 0" in result.warnings[0]
    close(solved(game, start=result).x["a"]["k"], 6, 1e-8)
    assert vi.regret(game, result)["a"] < 1e-8


def test_a_signal_ends_the_search_for_absent_recourse(monkeypatch):
    def settle(*arguments):
        signal.raise_signal(signal.SIGINT)
        return original(*arguments)

    original = _AbsentRows._settle
    monkeypatch.setattr(_AbsentRows, "_settle", settle)
    with pytest.raises(vi.Interrupted) as caught:
        vi.solve(capacity([2.0, 6, 3], [1, 1, 0]))
    close(caught.value.result.x["a"]["k"], 6, 1e-8)
    assert "scenario 2, of weight 0" in caught.value.result.warnings[0]


def test_messages_count_the_rows_as_given():
    limit = {"c": lambda x, xi: xi - x["a"]}
    game = solo(lambda a, xi: a, [9.0, 1, 7], [0, 1, 1], vi.Box(0, 5), constraints=limit)
    assert "in scenario 2." in vi.solve(game).message


def test_an_undefined_row_does_not_spoil_the_other_absent_ones():
    def cost(a, xi):
        return (a["k"] - 1) ** 2 + (a["y"] - xi.sqrt()).abs()

    result = solved(solo(cost, [-1.0, 4, 9, 16], [0, 0, 1, 0], stages()))
    close(result.x["a"]["y"][1:], [2, 3, 4], 1e-8)


def test_a_type_of_weight_zero_answers_its_rivals_true_types():
    def seller(name, rival):
        quantity = vi.Variable(vi.Box(0), observes=lambda xi: xi[name])
        return vi.Player(lambda x, xi: (xi[name] - 100 + x[name] + x[rival]) * x[name], quantity)

    types = {"a": vi.Scenarios([10.0, 40], [1, 0]), "b": vi.Scenarios([4.0, 28, 70], [3, 1, 0])}
    result = solved(vi.Game({"a": seller("a", "b"), "b": seller("b", "a")}, noise=types))
    # Both have the mean cost 10, and so the mean quantity 30.
    close(result.x["a"], [30] * 3 + [15] * 3, 1e-8)
    close(result.x["b"], [33, 21, 0] * 2, 1e-8)


@pytest.mark.parametrize("is_own", [True, False])
@pytest.mark.parametrize("risk", [vi.Mean(), vi.CVaR(0.5, 0.5)], ids=str)
def test_absent_recourse_pays_the_price_of_a_limit(risk, is_own):
    limit = {"c": vi.Constraint(lambda x, xi: x["a"] - 2, risk=risk)}
    own = vi.Variable(observes="all")
    player = vi.Player(lambda x, xi: squares(x["a"], xi), own, constraints=limit if is_own else {})
    noise = vi.Scenarios([1.0, 3, 9, 1, 9], [1, 1, 1, 0, 0])
    result = solved(vi.Game({"a": player}, noise=noise, constraints={} if is_own else limit))
    close(result.x["a"][3:], result.x["a"][[0, 2]], 1e-8)


def test_a_population_with_shared_prices_in_cases():
    def cost(own, x, xi):
        return (own - xi["aim"] * torch.tensor([1.0, 3]) - xi["more"]) ** 2 / 2

    crowd = vi.Population(cost, vi.Variable(observes="all"), count=2)
    noise = vi.Scenarios({"aim": [1.0, 5, 2]}, [1, 0, 1])
    game = vi.Game({"a": crowd}, noise=noise, shared=lambda x: x["a"].sum() - 2)
    result = solved(game, cases={"more": [0.0, 1]})
    close(result.prices, [[1, 9, 3], [2, 10, 4]], 1e-8)
    close(result.x["a"], [[[0, 2], [-4, 6], [-1, 3]]] * 2, 1e-8)


def test_gradients_reach_absent_rows_but_do_not_come_from_them():
    t = torch.tensor(2.0, requires_grad=True)

    def cost(a, xi):
        return (a["k"] - t * xi) ** 2 + (a["y"] - a["k"] - t * xi) ** 2

    result = solved(solo(cost, [1.0, 100, 3], [1, 0, 1], stages()), differentiable=True)
    k, y = result.x["a"].values()
    close(torch.autograd.grad(k, t, retain_graph=True)[0], 2, 1e-8)
    close(torch.autograd.grad(y[1], t)[0], 102, 1e-8)


@pytest.mark.parametrize("name", released_2.WEIGHTED)
def test_a_released_run_with_such_weights_goes_on(name, tmp_path):
    build, stored, answer = released_2.WEIGHTED[name]
    folder = shutil.copytree(games.DATA / "version-2" / name, tmp_path / "run")
    result = solved(build(), logdir=folder, resume=True)
    assert result.steps > stored.get("steps", 0)
    for key, wanted in answer.items():
        close(result.x["a"][key], wanted, 1e-8)
    assert solved(build(), logdir=folder, resume=True).steps == result.steps
