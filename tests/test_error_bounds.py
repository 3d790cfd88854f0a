"""`converged` must not rest on rounding that constants hide, or on a sample without spread."""

import pytest
import torch
from support import close
from torch.distributions import Bernoulli, Categorical, Normal

import torchvi as vi


def player(cost, domain=None, noise=None, shared=None, **options):
    own = vi.Player(lambda x, xi: cost(x["a"], xi), domain, **options)
    return vi.Game({"a": own}, noise=noise, shared=shared and (lambda x: shared(x["a"])))


def portfolio(risk):
    def game(c):
        returns = vi.Scenarios([[0.7, -0.1], [-0.1, 0.1], [0.2, 0.2]])
        return player(lambda p, xi: c - xi @ p, vi.Simplex(), returns, shape=2, risk=risk)

    return game, [0.2, 0.8]


def worst_square(c):
    noise = vi.Scenarios([0.0, 0.1, 0.7])
    return player(lambda a, xi: c + (a - xi) ** 2, noise=noise, risk=vi.Worst())


def kink(c):
    def cost(a, xi):
        rising = 1 * a
        rising += c
        return torch.maximum(rising, c + (0.6 - a))

    return player(cost, vi.Box(0, 1))


def limit(c):
    return player(lambda a, xi: -a, vi.Box(0, 1), shared=lambda a: (c + (a - 0.3)) - c)


def limit_on_cvar(c):
    cover = vi.Constraint(lambda x, xi: (c + (xi - x["a"])) - c, risk=vi.CVaR(0.7))
    noise = vi.Scenarios([0.0, 0.1, 0.3])
    return player(lambda a, xi: a, vi.Box(0, 1), noise, constraints={"cover": cover})


# Each has a constant that does not move its solution.
GAMES = {
    "worst": portfolio(vi.Worst()),
    "cvar": portfolio(vi.CVaR(0.7)),
    "worst square": (worst_square, 0.35),
    "kink": (kink, 0.3),
    "limit": (limit, 0.3),
    "limit on cvar": (limit_on_cvar, 0.3),
}


@pytest.mark.parametrize(
    ("name", "constant"),
    [
        *(("worst", 1e2), ("worst", 1e6), ("cvar", 1e8), ("worst square", 1e16)),
        *(("kink", 1e8), ("kink", 1e16), ("limit", 1e8), ("limit on cvar", 1e8)),
    ],
)
def test_a_large_constant_makes_no_wrong_point_converge(name, constant):
    game, truth = GAMES[name]
    dtype = torch.float64 if constant > 1e8 else torch.float32
    result = vi.solve(game(constant), dtype=dtype, steps=12)
    truth = torch.tensor(truth)
    if constant == 1e2:
        assert result.status == "converged"
    if result.status == "converged":
        assert (result.x["a"] - truth).abs().max() <= result.error * truth.max()


def test_the_advice_on_a_large_constant_helps():
    game, truth = GAMES["kink"]
    result = vi.solve(game(1e6), dtype=torch.float32)
    assert result.status == "stalled"
    assert "Large constants" in result.message
    assert "or use float64" in result.message
    assert "start=" not in result.message
    for helped in (vi.solve(game(1e6)), vi.solve(game(0), dtype=torch.float32)):
        assert helped.status == "converged"
        close(helped.x["a"], truth, 1e-6)


def test_a_large_constant_that_decides_nothing_costs_no_digits():
    noise = vi.Scenarios([0.0, 0.1, 0.2])
    for game in (
        player(lambda a, xi: 1e8 + (a - 0.5) ** 2, shared=lambda a: a - 1e8),
        player(lambda a, xi: 1e8 * (1 + xi) + (a - 0.3 - xi) ** 2, None, noise, risk=vi.Worst()),
    ):
        result = vi.solve(game, dtype=torch.float32)
        assert result.status == "converged"
        assert result.error < 1e-5
        close(result.x["a"], 0.5, 1e-6)


def reserve(noise, event=lambda xi: xi):
    """It is 150 if the event's probability is over 10⁻⁴, and else 100."""
    own = {"k": vi.Variable(vi.Box(0)), "u": vi.Variable(vi.Box(0), observes="all")}
    cover = {"cover": lambda x, xi: 100 + 50 * event(xi) - x["a"]["k"] - x["a"]["u"]}
    return player(lambda a, xi: a["k"] + 1e4 * a["u"], own, noise, constraints=cover)


def mean_of(noise, event=lambda xi: xi, **options):
    """1 + 10⁷·E[event]."""
    return player(lambda a, xi: (a - 1 - 1e7 * event(xi)) ** 2, noise=noise, **options)


def test_drawn_scenarios_that_are_all_alike_give_no_standard_error():
    result = vi.solve(reserve(Bernoulli(1e-3)), seed=1)
    assert not result.scenarios.any()
    assert result.status == "budget"
    assert result.stderr["a"]["k"] == torch.inf
    assert "In all 1,000 draws, xi was the same" in result.warnings[0]
    listed = vi.solve(reserve(vi.Scenarios([0.0, 1.0], weights=[999, 1])))
    assert listed.status == "converged"
    close(listed.x["a"]["k"], 150, 1e-7)
    assert vi.solve(mean_of(Bernoulli(1e-7), risk=vi.CVaR(0.5)), samples=100).status == "budget"


@pytest.mark.parametrize(
    ("method", "options"),
    [("auto", {}), ("extragradient", {}), ("hsa", {"theta": 0.5, "tol": 1e-3, "steps": 100})],
)
def test_a_sample_that_is_all_alike_gives_no_standard_error(method, options):
    noise = {"usual": Normal(0.0, 1e-12), "rare": Categorical(torch.tensor([1, 1e-7]))}
    result = vi.solve(mean_of(noise, lambda xi: xi["usual"] + xi["rare"]), method, **options)
    assert result.status != "converged"
    assert result.stderr["a"] == torch.inf
    assert "xi['rare'] was the same" in result.warnings[0]


def test_the_sample_grows_until_it_shows_a_rare_event():
    game = mean_of(Bernoulli(torch.tensor([0.5, 3e-4])), lambda xi: 1e-6 * xi[1])
    result = vi.solve(game, seed=1)
    assert result.status == "converged"
    assert not result.warnings
    assert 0 < abs(result.x["a"] - 1.003) < 3 * result.stderr["a"]


OUTLIER = vi.Scenarios([0.0, 1e-12, 1.0], weights=[1, 1, 1e-7])


@pytest.mark.parametrize("game", [reserve, mean_of])
@pytest.mark.parametrize(
    ("noise", "event", "words"),
    [
        (lambda count: torch.zeros(count), lambda xi: xi, "xi was the same"),
        (lambda count: torch.arange(count) == 7, lambda xi: 1e-12 * xi, "all but"),
        (Bernoulli(torch.tensor([0.5, 1e-7])), lambda xi: xi[1], "entry 1 of xi was the same"),
        (OUTLIER, lambda xi: xi, "of its variance"),
        (Normal(0.0, 1.0), lambda xi: (xi - 5).relu(), "made no difference"),
    ],
    ids=["function", "one event", "component", "outlier", "tail"],
)
def test_a_warning_says_what_the_sample_lacks(game, noise, event, words):
    (warning,) = vi.solve(game(noise, event), samples=300).warnings
    assert words in warning


@pytest.mark.parametrize("game", [reserve, mean_of])
@pytest.mark.parametrize("noise", [vi.Scenarios([0.0]), Bernoulli(0.0)], ids=["row", "certain"])
def test_a_noise_that_is_known_to_be_constant_converges(game, noise):
    result = vi.solve(game(noise), samples=300)
    assert result.status == "converged"
    assert not result.warnings
