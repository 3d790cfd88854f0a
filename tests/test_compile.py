"""The compiled loop gives the plain answer."""

import games
import pytest
import torch
from support import close

import torchvi as vi
from torchvi._runtime.compile import inductor
from torchvi.problems import duopoly


def every_set(scale):
    domains = {
        "box": vi.Box(0.1, 1),
        "simplex": vi.Simplex(),
        "ball": vi.Ball(0.5),
        "section": vi.BoxSection(0, 1, [1, 2, -1], 1),
        "polyhedron": vi.Polyhedron([[1, 1, 1], [1, -2, 0]], [1, 0], lower=0),
        "product": vi.Product([vi.Box(0, 0.2), vi.Simplex()], [1, 2]),
    }

    def player(name):
        def cost(x, xi):
            return (x[name] - scale * xi).square().sum() + 0.3 * x[name] @ x["box"] ** 1.3

        return vi.Player(cost, domains[name], shape=3)

    noise = torch.distributions.Uniform(torch.zeros(3), torch.tensor([1.0, 2.0, 3.0]))
    return vi.Game({name: player(name) for name in domains}, noise=noise)


@pytest.mark.filterwarnings("error:torchvi")
def test_the_papers_loop_with_every_set(monkeypatch):
    scale = torch.ones(())
    game, options = every_set(scale), {"steps": 300, "runs": 9, "smoothing": vi.MSR(0.05)}
    for theta in (1.0, 0.5):
        compiled, eager = (
            vi.solve(game, "hsa", theta=theta, compile=c, **options) for c in (True, False)
        )
        assert compiled.compiled and not eager.compiled
        close(games.flat(compiled.x), games.flat(eager.x), 1e-11)
        # Neither a new stepsize nor a new value of a captured tensor compiles again.
        monkeypatch.setattr(inductor, "_compile", pytest.fail)
        scale += 1
    assert vi.solve(every_set(scale), "hsa", compile=True, **options).compiled


@pytest.mark.filterwarnings("error:torchvi")
def test_extragradients_loop():
    # As many runs as samples in the pool, so that a mixed axis would show.
    options = {"samples": 500, "runs": 10, "batch": 10, "method": "extragradient"}
    compiled, eager = (vi.solve(duopoly.game(), compile=c, **options) for c in (True, False))
    assert compiled.compiled
    close(games.flat(compiled.x), games.flat(eager.x), 1e-6)


def test_without_a_compiler_the_solve_goes_on_and_says_so_once(monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path))
    with torch._inductor.config.patch({"cpp.cxx": ("absent-c++",)}), pytest.warns() as caught:
        result = vi.solve(games.quadratic(), "hsa", steps=300, compile=True)
    assert sum("eagerly" in str(warning.message) for warning in caught) == 1
    assert result.x == vi.solve(games.quadratic(), "hsa", steps=300).x and not result.compiled


def test_what_cannot_be_traced_runs_eagerly():
    game = games.quadratic(0, lambda x: x * 0 + 0.5 if x > 0.5 else x)
    with pytest.warns(UserWarning, match="eagerly"):
        close(games.flat(vi.solve(game, "hsa", steps=50, compile=True).x), 0.5, 0)


def test_a_small_job_is_not_compiled():
    assert not vi.solve(duopoly.game(), "hsa", runs=25).compiled


def test_a_cost_with_side_effects_is_called_at_every_step():
    count, seen = 0, []

    def counting(x, xi):
        nonlocal count
        count += 1
        return (x["a"] - 1) ** 2

    def appending(x, xi):
        seen.append(1)
        return (x["a"] - 1) ** 2

    for cost in (counting, appending):
        vi.solve(vi.Game({"a": vi.Player(cost)}), "hsa", steps=200)
    assert count == len(seen) > 200


@pytest.mark.filterwarnings("error:torchvi")
def test_a_projections_numbers_and_an_undefined_cost():
    held = {}
    cost = lambda a: a.sqrt() - 0.01 * a.log()  # noqa: E731
    game = games.solo(cost, lambda z: z.clamp(max=held["cap"]), start=5.0)
    for cap in (2e-4, 5.0, 1e-4):
        held["cap"] = torch.tensor(cap)
        result = vi.solve(game, "extragradient", compile=True)
        close(result.x["a"], min(cap, 4e-4), 1e-9)
