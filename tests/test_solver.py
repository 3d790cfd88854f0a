"""`Solver`: re-solves against closed forms and scipy, and what must never be stale."""

import gc
import pickle
import runpy

import numpy as np
import pytest
import torch
from resolved import logit_prices, scaled_market, sellers
from support import ROOT, close

import torchvi as vi
from torchvi._graph import tracing
from torchvi.problems import capacity_market, duopoly

LEFT_OUT = "wide search for better responses was left out"


def one(cost, domain=None, **options):
    return vi.Game({"a": vi.Player(lambda x, xi: cost(x["a"], xi), domain, **options)})


def joined(result):
    return torch.cat([part.reshape(-1) for part in result.x.values()])


@pytest.fixture
def traces(monkeypatch):
    made = []
    recorded = tracing._recorded
    monkeypatch.setattr(tracing, "_recorded", lambda *given: made.append(1) or recorded(*given))
    return made


@pytest.mark.parametrize("as_population", [False, True])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_drifting_logit_prices_are_traced_once(as_population, dtype, traces):
    solver = vi.Solver(sellers(as_population), dtype=dtype)
    qualities = np.array([1, 1.5, 2]) + 0.03 * np.random.default_rng(0).normal(size=(8, 3)).cumsum(
        0
    )
    for turn, quality in enumerate(qualities):
        result = solver.solve(quality)
        expected = logit_prices(quality)
        assert (result.status, result.optimality, result.warnings) == ("converged", "local", [])
        assert (LEFT_OUT in result.message) == (turn > 0)
        assert joined(result).dtype == dtype
        assert ((joined(result) - expected).abs() / expected).max() <= result.error + 1e-15
        if turn == 1:
            traces.clear()
        assert turn == 0 or result.evaluations <= 10
    assert not traces
    assert "No gain was found" in solver.solve(search=True).message


def rationed():
    """Each of two users wants `goal`, and they share a limit."""

    def user(name):
        return vi.Player(lambda x, xi: (x[name] - xi["goal"]) ** 2 / 2, vi.Box(0))

    limit = {"limit": lambda x, xi: x["a"] + x["b"] - xi["limit"]}
    return vi.Game({"a": user("a"), "b": user("b")}, constraints=limit)


def test_the_active_set_follows_the_data():
    solver = vi.Solver(rationed())
    for goal, limit in [(3, 4), (3.1, 4), (1, 4), (2, 4), (-1, 4), (5, 1), (5, 0), (1, 9)]:
        result = solver.solve({"goal": float(goal), "limit": float(limit)})
        share = min(max(goal, 0), limit / 2)
        assert (result.status, result.optimality, result.warnings) == ("converged", "global", [])
        close(joined(result), [share, share], 1e-12)
        if limit:
            close(result.duals["limit"], max(goal - limit / 2, 0), 1e-12)


def test_a_quick_result_is_what_a_first_solve_gives(tmp_path):
    solver = vi.Solver(rationed())
    solver.solve({"goal": 3.0, "limit": 4.0})
    data = {"goal": 3.3, "limit": 4.1}
    quick = solver.solve(data)
    first = vi.solve(rationed(), data=data)
    for name, value in vars(first).items():
        if name in ("x", "stderr", "costs", "duals", "violation"):
            torch.testing.assert_close(getattr(quick, name), value)
        elif name not in ("residual", "error", "steps", "evaluations", "history"):
            assert getattr(quick, name) == value, name
    assert quick.history.keys() == first.history.keys()
    quick.save(tmp_path / "result.json")
    assert vi.Result.load(tmp_path / "result.json").to_csv() == quick.to_csv()
    pickle.dumps(quick)

    # A result is the caller's to edit.
    quick.x["a"].fill_(torch.nan)
    close(joined(solver.solve()), [2.05, 2.05], 1e-12)


def test_data_of_another_shape_or_form():
    solver = vi.Solver(
        one(lambda a, xi: (a - (xi["v"] if isinstance(xi, dict) else xi).sum()) ** 2)
    )
    for data, total in [([1.0, 2.0], 3), ([1.0, 3.0], 4), ([1.0, 2, 4], 7), ({"v": [5, 6]}, 11)]:
        close(solver.solve(data).x["a"], total, 1e-12)
    with pytest.raises(KeyError, match="'v'"):
        solver.solve({"w": 1.0})
    with pytest.raises(TypeError, match="data must be a tensor"):
        solver.solve("many")
    close(solver.solve().x["a"], 11, 1e-12)


def test_edited_data_are_read_anew():
    goal = torch.tensor(1.0)
    solver = vi.Solver(one(lambda a, xi: (a - xi) ** 2))
    for _ in range(4):
        close(solver.solve(goal.add_(1)).x["a"], goal, 1e-12)


CHANGES = {
    "in place": lambda held: held["tensor"].add_(1),
    "behind autograd's back": lambda held: held["tensor"].data.add_(1),
    "through NumPy": lambda held: held["tensor"].numpy().__iadd__(1),
    "rebound": lambda held: held.update(tensor=held["tensor"] + 1),
    "a number": lambda held: held.update(number=held["number"] + 1),
    "an array": lambda held: held["array"].__iadd__(1),
    "a branch": lambda held: held.update(more=True),
}


@pytest.mark.parametrize("change", CHANGES)
def test_what_a_function_has_captured_is_never_stale(change):
    held = {"tensor": torch.ones(1), "number": 1.0, "array": np.ones(1), "more": False}

    def limit(x, xi):
        total = held["tensor"].sum() + held["number"] + torch.tensor(held["array"]).sum() + xi
        return x["a"].abs() - (total + 1 if held["more"] else total)

    solver = vi.Solver(one(lambda a, _: (a - 10) ** 2, constraints={"limit": limit}))
    for _ in range(3):
        close(solver.solve(0.5).x["a"], 3.5, 1e-12)
    CHANGES[change](held)
    close(solver.solve(0.5).x["a"], 4.5, 1e-12)


def test_a_change_that_does_not_show_at_the_last_solution():
    held = {"sign": 1.0}
    solver = vi.Solver(one(lambda a, _: held["sign"] * (a - 1) ** 2, vi.Box(0, 3)))
    for _ in range(3):
        close(solver.solve().x["a"], 1, 1e-12)
    held["sign"] = -1.0
    result = solver.solve()
    assert (result.status, result.optimality, result.x["a"]) == ("converged", "local", 3)


def test_a_cost_that_branches_on_its_data():
    game = one(lambda a, xi: (a - (xi if xi > 0 else 2 * float(xi))) ** 2)
    with pytest.raises(ValueError, match="branches on a tensor"):
        vi.Solver(game).solve(1.0)
    solver = vi.Solver(vi.Game(game.players, batched=True))
    for data, expected in [(1.0, 1), (2.0, 2), (-1.0, -2), (-2.0, -4)]:
        close(solver.solve(data).x["a"], expected, 1e-12)


def test_a_control_that_dies_away_keeps_its_scale():
    solver = vi.Solver(one(lambda a, xi: (3.7 + xi + a - 3.7) ** 2 + a**2))
    for state in 10.0 ** -np.arange(0, 20, 3):
        result = solver.solve(state)
        assert result.status == "converged"
        close(result.x["a"], -state / 2, 1e-14)
        miss = abs(float(result.x["a"]) / state + 0.5) * 2
        assert miss <= result.error or "earlier size" in result.message or state < 1e-14


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_earlier_size_loosens_nothing_that_rounding_allows(dtype):
    solver = vi.Solver(one(lambda a, xi: a - 2 * xi * a.sqrt(), vi.Box(0), start=1.0), dtype=dtype)
    for value in (128.0, 8.0, 0.5, 0.125, 0.0625):
        result = solver.solve(value)
        assert result.status == "converged" and "earlier size" not in result.message
        assert abs(float(result.x["a"]) / value**2 - 1) <= result.error


def test_a_proof_of_convexity_holds_only_for_its_data():
    solver = vi.Solver(one(lambda a, xi: xi * (a - 1) ** 2, vi.Box(0, 3)))
    for sign in (1, 2, 3, -1, -2, 1):
        result = solver.solve(float(sign))
        assert result.status == "converged"
        close(result.x["a"], 1 if sign > 0 else 3, 1e-12)
        assert result.optimality == ("global" if sign > 0 else "local")


def test_a_kink_that_the_data_bring_within_the_bounds():
    solver = vi.Solver(one(lambda a, xi: (a - 2) ** 2 + 10 * (a - xi).relu(), vi.Box(0, 3)))
    for kink in (9.0, 8.0, 4.0, 1.5, 1.0, 7.0):
        result = solver.solve(kink)
        assert result.status == "converged"
        close(result.x["a"], min(kink, 2), 1e-12)


def test_a_changed_set_game_or_table_of_scenarios():
    class Below(vi.Set):
        limit = 1.0

        def nearest(self, point):
            return point.clamp(max=self.limit)

        def bounds(self):
            return -np.inf, self.limit

    below = Below()
    game = one(lambda a, xi: (a - xi) ** 2, below)
    game.noise = vi.Scenarios([2.0, 4.0])
    solver = vi.Solver(game)
    for _ in range(2):
        close(solver.solve().x["a"], 1, 1e-12)
    below.limit = 9.0
    close(solver.solve().x["a"], 3, 1e-12)
    game.noise.data *= 2
    close(solver.solve().x["a"], 6, 1e-12)
    game.noise = vi.Scenarios([1.0, 2.0, 6.0])
    close(solver.solve().x["a"], 3, 1e-12)
    game.regularization = 2.0
    close(solver.solve().x["a"], 1.5, 1e-12)


def test_nodes_that_depend_on_the_data():
    guess = vi.Variable(observes=lambda xi: xi["value"] > xi["cut"])
    game = one(lambda a, xi: (a - xi["value"]) ** 2, guess)
    game.noise = vi.Scenarios({"value": [1.0, 2.0, 6.0]})
    solver = vi.Solver(game)
    for cut, expected in [(1.5, [1, 4, 4]), (1.6, [1, 4, 4]), (3.0, [1.5, 1.5, 6])]:
        close(solver.solve({"cut": cut}).x["a"], expected, 1e-12)


def test_a_failed_call_loses_nothing():
    solver = vi.Solver(one(lambda a, xi: xi * a**2 - 2 * a))
    close(solver.solve(1.0).x["a"], 1, 1e-12)
    assert solver.solve(float("nan")).status == "diverged"
    result = solver.solve(2.0)
    assert (result.status, result.steps) == ("converged", 1)
    close(result.x["a"], 0.5, 1e-12)


def test_cases_share_the_data():
    solver = vi.Solver(rationed(), cases={"goal": [1.0, 3.0, 5.0]})
    for limit in (4.0, 4.2, 8.0):
        close(solver.solve({"limit": limit}).x["a"], [1, min(3, limit / 2), limit / 2], 1e-12)
    close(solver.solve(cases={"goal": [2.0, 7.0]}).x["a"], [2, 4], 1e-12)
    with pytest.raises(ValueError, match="both have 'goal'"):
        solver.solve({"goal": 1.0, "limit": 1.0})
    with pytest.raises(TypeError, match="each must be a dict"):
        solver.solve(1.0)


def test_a_two_stage_market_is_solved_again_in_fewer_steps(traces):
    solver = vi.Solver(scaled_market(5))
    first = solver.solve({"scale": 1.0})
    traces.clear()
    again = solver.solve({"scale": 1.01})
    assert not traces
    assert (again.status, again.optimality, again.warnings) == ("converged", "global", [])
    assert again.steps < first.steps
    market = capacity_market.game(days=5)
    market.noise.data["demand"] *= 1.01
    for name, expected in vi.solve(market).x.items():
        close(again.x[name]["capacity"], expected["capacity"], 1e-8)


def test_gradients_of_several_calls_in_one_loss():
    goal = torch.tensor(3.0, requires_grad=True)
    limits = torch.tensor([4.0, 4.4, 9.0, 9.5], requires_grad=True)
    solver = vi.Solver(rationed(), differentiable=True)
    results = [solver.solve({"goal": goal, "limit": limit}) for limit in limits]
    sum(result.x["a"] ** 2 + result.duals["limit"] for result in results).backward()
    # With the limit l binding, a = l/2 and its dual is goal − l/2. Else a = goal.
    close(limits.grad, [1.5, 1.7, 0, 0], 1e-10)
    close(goal.grad, 2 + 2 * 6, 1e-10)


def test_gradients_reach_a_captured_tensor_that_is_rebound_or_trained():
    held = {}
    solver = vi.Solver(
        one(lambda a, _: (a - held["w"] ** 2).abs() + a**2 / 100), differentiable=True
    )
    for value in (1.0, 1.0, 2.0):
        held["w"] = torch.tensor(value, requires_grad=True)
        for _ in range(2):
            solver.solve().x["a"].backward()
        close(held["w"].grad, 4 * value, 1e-10)


def test_noise_and_other_methods_start_from_the_last_answer():
    game = one(lambda a, xi: (a - xi["noise"] - xi["shift"]) ** 2)
    game.noise = {"noise": torch.distributions.Normal(0.0, 0.01)}
    solver = vi.Solver(game)
    for shift in (1.0, 2.0):
        close(solver.solve({"shift": shift}).x["a"], shift, 5e-3)

    solver = vi.Solver(one(lambda a, xi: (a - xi) ** 2 / 2), "hsa", theta=0.5, steps=1)
    close([solver.solve(8.0).x["a"].item() for _ in range(3)], [4, 6, 7], 1e-12)


def test_each_call_is_logged_and_observed(tmp_path):
    seen = []
    solver = vi.Solver(one(lambda a, xi: (a - xi) ** 2), logdir=tmp_path, callback=seen.append)
    folders = {solver.solve(goal).logdir for goal in (1.0, 2.0, 3.0)}
    assert len(folders) == 3
    close(seen[-1].x["a"], 3, 1e-12)


def test_inside_inference_mode():
    solver = vi.Solver(sellers())
    with torch.inference_mode():
        for shift in (0.0, 0.01, 0.02):
            quality = torch.tensor([1, 1.5, 2]) + shift
            close(joined(solver.solve(quality)), logit_prices(quality.numpy()), 1e-10)


def test_options_are_checked_at_once():
    with pytest.raises(TypeError, match="step"):
        vi.Solver(duopoly.game(), step=3)
    with pytest.raises(ValueError, match="runs"):
        vi.Solver(duopoly.game(), runs=0)


def test_regret_takes_data():
    game = one(lambda a, xi: (a - xi) ** 2)
    close(vi.regret(game, {"a": 1.0}, data=4.0)["a"], 9, 1e-9)


def test_re_solves_leave_nothing_behind():
    solver = vi.Solver(rationed())

    def objects_after(count):
        for turn in range(count):
            solver.solve({"goal": 3 + turn % 7 / 10, "limit": 4.0})
        gc.collect()
        return len(gc.get_objects())

    before = objects_after(10)
    assert objects_after(60) - before < 30


def test_the_merger_example():
    example = runpy.run_path(str(ROOT / "examples/merger.py"))
    weights, before, after = example["main"](4)
    close(weights, example["TRUE_WEIGHTS"], 0.02)
    assert (after[:, :8] > 1.05 * before[:, :8]).all()

    # The merged firm's conditions by hand: s_j + Σ_k (p_k − c_k)·∂s_k/∂p_j = 0 over its products.
    xi = {name: value[0] for name, value in example["markets"](4).items()} | {"weights": weights}
    slopes = example["SENSITIVITIES"]
    appeal = (xi["quality"] + example["TASTES"] @ xi["features"].T - slopes * after[0]).exp()
    shares = (appeal / (1 + appeal.sum(1, keepdim=True)))[:, :8]
    margins = (after[0] - example["unit_costs"](xi))[:8]
    conditions = shares * (1 - slopes * (margins - (shares @ margins)[:, None]))
    close(conditions.mean(0), torch.zeros(8), 1e-12)
