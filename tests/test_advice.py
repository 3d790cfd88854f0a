"""Each message names the true cause, and its remedy helps when it is followed as it is written."""

import ast
import re
from functools import partial

import pytest
import torch
from support import close
from torch.distributions import Bernoulli, Normal, Uniform

import torchvi as vi
from torchvi._methods.base import BUDGET

NAN = float("nan")


def one(cost, domain=None, start=None, shape=(), risk=None, **options):
    """`cost` takes the decision and xi."""
    player = vi.Player(lambda x, xi: cost(x["a"], xi), domain, shape=shape, start=start, risk=risk)
    return vi.Game({"a": player}, **options)


def said(result, status, *parts, never=()):
    assert result.status == status, result.message
    assert all(part in result.message for part in parts), result.message
    assert not any(part in result.message for part in never), result.message


def solved(game, *method, **options):
    result = vi.solve(game, *method, **options)
    assert result.status == "converged", result.message
    return next(iter(result.x.values()))


def sgd(rate):
    return partial(torch.optim.SGD, lr=rate)


def rotation():
    return vi.Game.from_map(
        lambda x, xi: torch.stack([x[1], -x[0]]), vi.Box(-1, 1), shape=2, start=0.5
    )


# Values that are not finite.


@pytest.mark.parametrize("method", ["auto", "extragradient", "hsa"])
def test_the_start_that_is_offered_is_defined(method):
    game = one(lambda a, xi: -(a - 4).log() - (6 - a).log(), vi.Box(0, 10))
    result = vi.solve(game, method)
    said(result, "diverged", "Choose a start=")
    start = ast.literal_eval(re.search(r"start=(\{.*\})", result.message)[1])
    close(solved(game, start=start), 5, 1e-8)


@pytest.mark.parametrize("method", ["auto", "hsa"])
def test_a_captured_nan_is_not_the_fault_of_the_start(method):
    aim = torch.tensor([1.0, NAN])
    game = one(lambda a, xi: (a.clamp(max=torch.inf) - aim).square().sum(), shape=2)
    said(vi.solve(game, method), "diverged", "a tensor or a number", never=["start"])
    aim[1] = 2
    close(solved(game), [1, 2], 1e-8)


def test_a_cost_that_is_undefined_all_over_its_domain():
    def cost(a, xi):
        return a - (a - 5).log()

    said(vi.solve(one(cost, vi.Box(0, 1))), "diverged", "operation 'log'", never=["start"])
    close(solved(one(cost, vi.Box(5.5, 9))), 6, 1e-8)


def test_data_at_which_a_cost_is_undefined():
    def cost(a, xi):
        return (a - xi.sqrt()) ** 2

    rows = torch.tensor([1.0, -4.0, 9.0])
    never = ["start", "Keep the domain"]
    summed = vi.solve(one(cost, noise=vi.Scenarios(rows)))
    said(summed, "diverged", "'sqrt'", "in scenario 1,", never=never)
    said(vi.solve(one(cost), cases=rows), "diverged", "'sqrt'", "case 1", never=never)
    said(vi.solve(one(cost), cases=[1.0, NAN]), "diverged", "row of cases=", never=never)
    for method in ("auto", "hsa"):
        drawn = vi.solve(one(cost, noise=Normal(2.0, 1.0)), method)
        said(drawn, "diverged", "some samples of the noise, such as -", never=never)
    with pytest.raises(ValueError, match=r"cannot estimate eta.*'sqrt'"):
        vi.solve(one(cost, noise=Normal(0.0, 1.0)), "dasa")
    close(solved(one(cost, noise=vi.Scenarios(rows.abs()))), 2, 1e-8)


def test_a_map_and_a_constraint_are_not_called_costs():
    game = vi.Game.from_map(lambda x, xi: x * NAN, shape=2)
    said(vi.solve(game), "diverged", "The map is NaN", never=["cost", "start"])
    game = one(lambda a, xi: a * a, shared=lambda x: x["a"] - NAN)
    said(vi.solve(game), "diverged", "Shared constraint 0 is NaN", never=["cost", "start"])


def test_a_branch_that_is_not_taken():
    def game(least):
        return one(
            lambda a, xi: torch.where(a > 2, least(a - 2).sqrt(), (a - 0.5) ** 2), vi.Box(0, 1)
        )

    result = vi.solve(game(lambda v: v), "extragradient")
    said(result, "diverged", "The gradient", "torch.where", never=["start"])
    close(solved(game(lambda v: v.clamp(min=1e-9)), "extragradient"), 0.5, 1e-8)


def test_a_domain_that_reaches_an_infinite_slope():
    def game(least):
        return one(lambda a, xi: a.sqrt(), vi.Box(least, 1), 0.5)

    said(vi.solve(game(0), "hsa"), "diverged", "at {'a': 0.0}", "Box(1e-9", never=["start"])
    close(solved(game(1e-9), "hsa"), 1e-9, 1e-15)


def test_a_length_that_is_written_out():
    sites = torch.tensor([[0.0, 0.0], [4.0, 0.0], [1.0, 3.0]])

    def game(length):
        return one(lambda a, xi: torch.tensor([5.0, 1, 1]) @ length(a - sites), None, 1.0, 2)

    written_out = game(lambda v: v.square().sum(1).sqrt())
    said(vi.solve(written_out), "diverged", "norm()")
    close(solved(game(lambda v: v.norm(dim=1))), [0, 0], 1e-9)


def test_a_cost_that_is_extended_for_smoothing():
    options = {"smoothing": vi.MCR(0.1), "samples": 500}
    said(vi.solve(one(lambda a, xi: a**1.5, vi.Box(0, 1)), **options), "diverged", "clamp(min=0)")
    close(solved(one(lambda a, xi: a.clamp(min=0) ** 1.5, vi.Box(0, 1)), **options), 0, 1e-9)


# Growth.


def test_steps_that_overshoot():
    game = one(lambda a, xi: (a - 1) ** 2)
    said(vi.solve(game, "hsa", theta=1e6), "diverged", "smaller stepsize", "theta=", never=["sign"])
    close(solved(game, "hsa", theta=0.5), 1, 1e-8)


@pytest.mark.parametrize("method", ["auto", "extragradient", sgd(1.0)])
def test_a_cost_that_falls_ever_faster(method):
    result = vi.solve(one(lambda a, xi: -(a**2), start=1.0), method)
    said(result, "diverged", "bound the domain", never=["stepsize", "regularization"])
    assert ('method="auto"' in result.message) == (method != "auto")
    close(solved(one(lambda a, xi: -(a**2), vi.Box(0, 9), 1.0), method), 9, 1e-8)


def test_training_has_no_stepsize_to_lower():
    game = one(lambda a, xi: -(a**2), start=1.0)
    for steps, status in ((300, "budget"), (900, "diverged")):
        result = vi.solve(game, gradient="values", batch=2, steps=steps)
        said(result, status, "bound the domain", never=["stepsize", "auto", "Raise"])


def test_a_steady_pull_is_held_by_regularization():
    game = partial(vi.Game.from_map, lambda x, xi: 0 * x - 1, shape=1)
    said(vi.solve(game()), "diverged", "sign of the map", "regularization=")
    close(solved(game(regularization=0.1)), 10, 1e-8)


def test_an_equilibrium_that_repels_the_steps():
    game = vi.Game.from_map(lambda x, xi: 1 - x, shape=1)
    said(vi.solve(game, sgd(1.0)), "diverged", 'method="auto"', never=["stepsize"])
    close(solved(game), 1, 1e-8)


# Stalls.


@pytest.mark.parametrize("method", ["auto", "extragradient", sgd(0.2)])
def test_a_tolerance_out_of_reach(method):
    game = one(lambda a, xi: a.exp() - 3 * a)
    result = vi.solve(game, method, tol=1e-20)
    said(result, "stalled", "pass tol=", never=["dtype=", "regularization", "stepsize"])
    solved(game, method, tol=float(re.search(r"tol=(\S+)\.$", result.message)[1]))


def test_float64_has_more_digits():
    game = one(lambda a, xi: a.exp() - 3 * a)
    said(vi.solve(game, tol=1e-10, dtype=torch.float32), "stalled", "dtype=torch.float64")
    solved(game, tol=1e-10, dtype=torch.float64)


def test_a_badly_conditioned_game():
    index = torch.arange(9.0)
    hilbert = 1 / (index[:, None] + index + 1)
    game = partial(vi.Game.from_map, lambda x, xi: hilbert @ (x - 1), shape=9)
    said(vi.solve(game()), "stalled", "regularization=", never=["dtype="])
    close(solved(game(regularization=1e-6)), 1, 1e-2)


def test_a_poor_answer_is_not_to_be_accepted():
    game = one(lambda a, xi: ((a + 1e5) - (1e5 + 0.3)) ** 2)
    said(vi.solve(game, dtype=torch.float32), "stalled", "Large constants", never=["tol="])
    close(solved(one(lambda a, xi: (a - 0.3) ** 2), dtype=torch.float32), 0.3, 1e-6)


def test_steps_that_are_lost_to_rounding():
    game = one(lambda a, xi: 1e-20 * (a - 3) ** 2, start=1.0)
    said(vi.solve(game, "hsa"), "stalled", "larger stepsize", "theta=", never=["float64"])
    close(solved(game, "hsa", theta=5e19), 3, 1e-8)


def test_a_flat_tail():
    def game(end):
        return one(lambda a, xi: (-a).exp(), vi.Box(0, end), end * 0.8)

    said(vi.solve(game(1000), "extragradient"), "stalled", "Narrow the domain")
    close(solved(game(10), "extragradient"), 10, 1e-8)


def test_a_map_that_jumps_across_zero():
    def game(step):
        return vi.Game.from_map(lambda x, xi: x + step(x) - 1.5, shape=1)

    never = ["regret", "regularization", "start="]
    said(vi.solve(game(torch.floor), "extragradient"), "stalled", 'method="auto"', never=never)
    said(vi.solve(game(torch.floor)), "stalled", "jumps across zero", never=never)
    close(solved(game(lambda x: (100 * (x - 0.99)).clamp(0, 1))), 100.5 / 101, 1e-8)


def test_a_kink_in_the_words_that_are_known():
    def game(largest):
        return one(lambda a, xi: largest(a) + (a - 1).square().sum(), shape=2)

    said(vi.solve(game(lambda a: a.cummax(0).values[-1])), "stalled", "kink", "maximum")
    close(solved(game(lambda a: torch.maximum(a[0], a[1]))), 0.75, 1e-8)


def test_an_answer_of_zero_under_noise():
    game = one(lambda a, xi: (a - xi) ** 2, noise=Normal(0.0, 1.0))
    result = vi.solve(game)
    said(result, "stalled", "told from zero", "samples=", never=["regularization"])
    assert vi.solve(game, samples=9 * result.samples).stderr["a"] < result.stderr["a"] / 2


def test_a_flat_map_under_noise():
    game = partial(one, lambda a, xi: xi * a, vi.Box(1, 2), noise=Normal(0.0, 1.0))
    said(vi.solve(game()), "stalled", "flat", "regularization=")
    close(solved(game(regularization=0.1)), 1, 1e-8)


# Budgets.


@pytest.mark.parametrize("method", ["auto", "hsa"])
@pytest.mark.parametrize("spent", ["steps", "samples"])
def test_the_budget_that_ran_out_is_named(method, spent):
    game = one(lambda a, xi: (a - xi) ** 2 / 2, noise=Normal(1.0, 1.0))
    budget = {"steps": 2, "samples": 2000} if spent == "steps" else {"steps": 2000, "samples": 40}
    result = vi.solve(game, method, **budget)
    said(result, "budget", f"Raise {spent}=")
    assert vi.solve(game, method, **{**budget, spent: 400}).error < result.error / 2


def test_more_steps_do_not_mend_a_singular_game(monkeypatch):
    monkeypatch.setitem(vars(BUDGET), "most_steps", 200)
    index = torch.arange(12.0)
    hilbert = 1 / (index[:, None] + index + 1)
    game = partial(vi.Game.from_map, lambda x, xi: hilbert @ x - (-1) ** index, shape=12)
    said(vi.solve(game()), "budget", "regularization=", never=["steps=", "regret"])
    solved(game(regularization=1e-6))


def test_short_steps_are_not_taken_for_circles():
    game = one(lambda a, xi: (a - 3) ** 2)
    said(vi.solve(game, sgd(1e-5), steps=200), "budget", "larger stepsize", never=["circling"])
    close(solved(game, sgd(0.1), steps=200), 3, 1e-8)


@pytest.mark.parametrize("rate", [0.1, 0.001])
def test_no_stepsize_ends_a_rotation(rate):
    result = vi.solve(rotation(), sgd(rate), steps=200)
    said(result, "budget", "circling", 'method="auto"', never=["stepsize"])
    close(solved(rotation()), 0, 1e-8)


def test_a_map_has_no_regret():
    game = vi.Game.from_map(lambda x, xi: x - torch.rand(()), shape=1, batched=True)
    said(vi.solve(game, steps=5), "budget", "metrics=", never=["regret"])


# Jumps, and players who gain.


def test_a_fee_that_holds_the_answer():
    game = one(lambda a, xi: (a - 1) ** 2 + 2.0 * (a > 0), vi.Box(0, 5), 2.0)
    result = vi.solve(game, "extragradient")
    said(result, "stalled", "gains 1 ", 'method="auto"')
    assert 'method="auto"' in result.warnings[0]
    result = vi.solve(game)
    assert result.status == "converged" and result.x["a"] == 0
    (warning,) = result.warnings
    assert "jumps" in warning and "No better response" in warning and "gradient=" not in warning


def test_a_jump_that_moves_with_the_noise():
    game = one(lambda a, xi: (a - 3) ** 2 + 2.0 * (a > xi), start=3.0, noise=Uniform(2.0, 4.0))
    result = vi.solve(game, samples=2000)
    said(result, "stalled", 'gradient="values"', never=["method="])
    assert not any("rare" in warning for warning in result.warnings)
    said(vi.solve(game, "dasa", steps=20), "stalled", 'gradient="values" and method="auto"')
    close(vi.solve(game, gradient="values", steps=150).x["a"], 2.5, 0.05)


def test_negative_curvature_that_has_been_searched():
    game = one(lambda a, xi: -(a**2), vi.Box(-1, 2))
    (warning,) = vi.solve(game).warnings
    assert "negative curvature" in warning and "No better response" in warning
    unfinished = vi.solve(game, sgd(0.01), steps=2, start={"a": 1.0})
    assert "regret()" in unfinished.warnings[0] and vi.regret(game, unfinished)["a"] > 2


def test_auto_is_not_offered_where_it_only_trains():
    def cost(a, xi):
        return xi.abs().mean() - a**2

    game = one(cost, vi.Box(-1, 1), noise=Normal(0.0, 1.0), batched=True)
    said(vi.solve(game, "hsa", steps=20), "stalled", "another start=", never=["auto"])
    close(solved(game, "hsa", steps=20, start={"a": 0.1}), 1, 1e-8)


def pair(first, second, domain, shape=()):
    """Each cost takes the player's own decision, and then its rival's."""
    return vi.Game(
        {
            "a": vi.Player(lambda x, xi: first(x["a"], x["b"]), domain, shape=shape),
            "b": vi.Player(lambda x, xi: second(x["b"], x["a"]), domain, shape=shape),
        }
    )


def mixed(first, second, grid):
    def expected(cost):
        return lambda own, rival: own @ cost(grid[:, None], grid[None]) @ rival

    result = vi.solve(pair(expected(first), expected(second), vi.Simplex(), len(grid)))
    assert result.status == "converged"
    return result.x["a"], result.x["b"]


def test_a_cycle_between_two_actions():
    def follow(own, rival):
        return 9 * own * (1 - own) + (own - rival) ** 2

    def flee(own, rival):
        return 9 * own * (1 - own) - (own - rival) ** 2

    said(vi.solve(pair(follow, flee, vi.Box(0, 1))), "stalled", "cycle", "Simplex")
    close(torch.cat(mixed(follow, flee, torch.tensor([0.0, 1.0]))), 0.5, 1e-8)


def test_two_firms_that_cycle_have_a_mixed_equilibrium():
    def loss(own, rival):
        return -(100 - own - ((rival - own) / 2).clamp(-3, 3)) * own

    grid = torch.linspace(0, 100, 101)
    a, b = mixed(loss, loss, grid)
    assert (a > 0.01).sum() > 1
    # No quantity between those of the grid gains much, of a profit of about 2,400.
    finer = torch.linspace(0, 100, 10_001)
    best = (loss(finer[:, None], grid[None]) @ b).min()
    assert a @ loss(grid[:, None], grid[None]) @ b - best < 1


# Rare events.


def test_what_keeps_scenarios_from_being_summed():
    game = partial(one, lambda a, xi: (a - 1 - 1e6 * xi) ** 2)
    said(vi.solve(game(noise=Bernoulli(1e-6))), "stalled", "Give the outcomes")
    table = game(noise=vi.Scenarios([0.0, 1.0], weights=[1 - 1e-6, 1e-6]))
    (warning,) = vi.solve(table, "hsa", steps=200, samples=1000).warnings
    assert warning.endswith('summed exactly, use method="auto" and leave out samples=.')
    close(solved(table), 2, 1e-8)


# Errors.


def test_all_that_stands_in_the_way_of_risk_is_named():
    game = one(lambda a, xi: (a - xi) ** 2, risk=vi.CVaR(0.5), noise=vi.Scenarios([1.0, 3.0]))
    with pytest.raises(ValueError, match='use method="auto" and leave out smoothing='):
        vi.solve(game, "hsa", smoothing=vi.MCR(0.1))
    close(solved(game), 2, 1e-8)


@pytest.mark.parametrize(
    ("cost", "option"),
    [
        (lambda a, xi: (a - 1) ** 2 if a > 0 else 1 - 2 * a, "batched=True"),
        (lambda a, xi: (a - 1) ** 2 * float(xi.mean()), "batched=True"),
        (lambda a, xi: (a - 1) ** 2 * xi[xi > 0].mean(), "batched=True"),
        (lambda a, xi: 1.0 * (a > xi), 'gradient="values"'),
    ],
)
def test_no_option_is_offered_that_risk_would_refuse(cost, option):
    noise = Uniform(1.0, 2.0)
    with pytest.raises(ValueError, match="player 'a'") as caught:
        vi.solve(one(cost, risk=vi.CVaR(0.5), noise=noise))
    assert option not in str(caught.value)
    with pytest.raises(ValueError, match=option):
        vi.solve(one(cost, noise=noise))
    if option == "batched=True":
        close(vi.solve(one(cost, noise=noise, batched=True), steps=200).x["a"], 1, 1e-2)
    else:
        assert vi.solve(one(cost, start=1.5, noise=noise), gradient="values", steps=50).x["a"] < 1.2


def test_none_is_not_blamed_on_noise_that_is_there():
    with pytest.raises(TypeError, match="NoneType"):
        vi.solve(one(lambda a, xi: a * None, noise=Normal(0.0, 1.0)))
    with pytest.raises(ValueError, match="xi is None unless"):
        vi.solve(one(lambda a, xi: a * xi))


def test_how_much_regularization_dasa_needs():
    game = partial(one, lambda a, xi: -(a**2) - a, vi.Box(-1, 2))
    for given in (0.0, 0.5):
        with pytest.raises(ValueError, match="regularization= of more than 2,"):
            vi.solve(game(regularization=given), "dasa")
    close(vi.solve(game(regularization=3.0), "dasa", steps=500).x["a"], 1, 1e-2)


def test_relaxed_is_offered_only_where_it_is_accepted():
    solve = partial(
        vi.solve, one(lambda a, xi: (a - 1) ** 2), "dasa", eta=2, lipschitz=2, diameter=1
    )
    with pytest.raises(ValueError, match=r"raise nu$"):
        solve(nu=0.1, relaxed=False)
    with pytest.raises(ValueError, match="pass relaxed=True"):
        solve(nu=1, relaxed=False)
    close(solve(nu=1, relaxed=True, steps=200).x["a"], 1, 1e-3)


def test_batch_norm_on_one_sample():
    module = torch.nn.BatchNorm1d(2)

    def cost(weights, xi):
        return vi.with_weights(module, weights)(xi.view(-1, 2)).square().mean()

    game = partial(one, cost, start=module, noise=Normal(torch.zeros(2), 1.0))
    with pytest.raises(ValueError, match=r"batch norm to one sample; call \.eval.*batched=True"):
        vi.solve(game())
    assert vi.solve(game(batched=True), steps=30).costs["a"] < 0.9
    module.eval()
    assert vi.solve(game(), samples=100).costs["a"] < 1e-6


def test_a_search_for_regret_that_lacks_steps():
    game = one(lambda a, xi: (a - 1) ** 4 + a * a)
    with pytest.warns(UserWarning, match="Raise steps= from 1"):
        vi.regret(game, {"a": 5.0}, steps=1)
    assert vi.regret(game, {"a": 5.0}, steps=100)["a"] > 280


def test_only_a_domain_with_limits_can_be_widened():
    def game(domain, most):
        return one(lambda a, xi: a * a, domain, shared=lambda x: [x["a"] - most, 2 - x["a"]])

    said(vi.solve(game(None, 1)), "diverged", "Loosen them.", never=["widen"])
    said(vi.solve(game(vi.Box(None, 1), 3)), "diverged", "widen the domains")
    close(solved(game(vi.Box(None, 5), 3)), 2, 1e-8)
