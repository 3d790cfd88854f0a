"""DASA's measured constants, against the closed forms of small games."""

import itertools
import random
from functools import partial

import games
import numpy as np
import pytest
import torch
from support import close

import torchvi as vi
from torchvi import optim
from torchvi.problems import duopoly, piecewise

NAMES = ("eta", "lipschitz", "nu", "diameter", "c")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
    np.random.seed(0)
    random.seed(0)


def calibrated(field, start, kind=optim.DASA, **options):
    """For the sampled map `field(x)`: the optimizer, its group, and the closure."""
    x = torch.as_tensor(start).clone()

    def closure():
        x.grad = field(x)

    optimizer = kind.calibrated([x], closure, **options)
    return optimizer, optimizer.param_groups[0], closure


def answer(field, start, steps, **options):
    optimizer, _, closure = calibrated(field, start, **options)
    for _ in range(steps):
        optimizer.step(closure)
    return optimizer.averages()[0]


def duopolists(uniform, **options):
    """The Jacobian is [[2, 1], [1, 2]], so η = 1 and L = 3."""
    a, b = (torch.zeros((), requires_grad=True) for _ in range(2))

    def closure():
        price = 90 + 20 * uniform() - (a + b)
        optim.backward([(10 - price) * a, (25 - price) * b], [a, b])

    groups = [{"params": [a]}, {"params": [b]}]
    return optim.DASA.calibrated(groups, closure, projection=vi.Box(0, 100), **options)


SOURCES = {
    "torch": lambda: partial(torch.rand, ()),
    "numpy": lambda: np.random.rand,
    "python": lambda: random.random,
    "own torch": lambda: partial(torch.rand, (), generator=torch.Generator().manual_seed(1)),
    "own numpy": lambda: np.random.default_rng(1).random,
    "own python": lambda: random.Random(1).random,
    "iterator": lambda: partial(next, itertools.cycle(torch.rand(5000))),
}


@pytest.mark.parametrize("source", SOURCES)
def test_the_constants_whatever_the_noise_comes_from(source):
    group = duopolists(SOURCES[source]()).param_groups[0]
    close([group["eta"], group["lipschitz"] / 3], 1, 0.1 if source == "iterator" else 1e-9)
    assert group["diameter"] == pytest.approx(100 * 2**0.5)
    assert 0.6 / 3 < group["lr"] < 1.1 / 3


def test_solve_finds_the_same_constants():
    group = duopolists(partial(torch.rand, ())).param_groups[0]
    found = vi.solve(duopoly.game(), "dasa", steps=1).constants
    close([found[name] / group[name] for name in ("eta", "lipschitz", "diameter")], 1, 1e-9)
    close([found[name] / group[name] for name in ("nu", "c")], 1, 0.1)


def test_solve_measures_the_noise_of_a_batch():
    player = vi.Player(lambda x, xi: (x["a"] - xi).square().mean() / 2)
    game = vi.Game({"a": player}, noise=torch.distributions.Normal(1.0, 4.0), batched=True)
    found = vi.solve(game, "dasa", steps=1, batch=16).constants
    assert found["eta"] == pytest.approx(1) and 0.5 < found["noise"] < 2


def test_solve_takes_the_worst_of_its_cases():
    game = vi.Game({"a": vi.Player(lambda x, xi: xi * (x["a"] - 1) ** 2 / 2)})
    found = vi.solve(game, "dasa", steps=1, cases=[1.0, 2.0, 5.0]).constants
    close([found["eta"], found["lipschitz"]], [1, 5], 1e-6)


def test_solve_arrives_at_a_far_kink():
    result = vi.solve(piecewise.game(), "dasa", smoothing=vi.MCR(0.2), steps=500)
    close(result.x["x"], 3 - 7 * 0.2 / 13, 0.1)


@pytest.mark.parametrize("fails", [False, True])
def test_everything_is_left_as_it_was(fails):
    layer = torch.nn.Linear(2, 1)
    layer.weight.grad = gradient = torch.ones(1, 2)
    before = [tensor.clone() for tensor in layer.parameters()]
    state = torch.get_rng_state()
    calls = itertools.count()

    def closure():
        if fails and next(calls) == 100:
            raise KeyboardInterrupt
        # It never clears the gradients, and needs not.
        (layer(torch.randn(64, 2)) - 1).square().mean().backward()

    if fails:
        with pytest.raises(KeyboardInterrupt):
            optim.DASA.calibrated(layer.parameters(), closure)
    else:
        group = optim.DASA.calibrated([{"params": layer.parameters()}], closure).param_groups[0]
        close([group["eta"], group["lipschitz"]], 2, 0.2)
    assert all(map(torch.equal, layer.parameters(), before))
    assert layer.weight.grad is gradient and gradient.sum() == 2 and layer.bias.grad is None
    assert torch.equal(torch.get_rng_state(), state)


def test_given_constants_are_kept():
    given = {"eta": 0.5, "lipschitz": 4.0, "nu": 500.0, "diameter": 50.0, "c": 0.1}
    for name, value in given.items():
        assert duopolists(partial(torch.rand, ()), **{name: value}).param_groups[0][name] == value
    group = duopolists(pytest.fail, **given).param_groups[0]
    assert {name: group[name] for name in NAMES} == given


def test_the_bound_is_kept_on_request():
    draw = partial(torch.rand, ())
    assert duopolists(draw, relaxed=False).error_bound() == pytest.approx(2 * 100**2)
    with pytest.raises(ValueError, match="error bound needs"):
        duopolists(draw).error_bound()


def test_asa_and_ratios():
    _, group, _ = calibrated(lambda x: 2 * x + torch.randn(2), [1.0, 1.0], optim.ASA)
    close([group["eta"], group["c"]], [2, 1], 1e-9)
    # At a bound c would be η/2, which leaves no room for r.
    _, group, _ = calibrated(lambda x: x + 1 + torch.randn(1), [0.1], projection=vi.Box(0), r=1.4)
    assert group["r"] == 1.4


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("slope", "length"), [(1e-6, 1e5), (1e6, 1e-5)])
def test_units_do_not_matter(dtype, slope, length):
    slopes = slope * torch.tensor([1.0, 3, 20], dtype=dtype)

    def field(x):
        return slopes * (x - length) + slope * length * torch.randn(3, dtype=dtype)

    _, group, _ = calibrated(field, torch.zeros(3, dtype=dtype))
    close([group["eta"] / slope, group["lipschitz"] / slope / 20], 1, 0.01)


def test_a_rotation_gets_steps_that_contract():
    matrix = torch.tensor([[1.0, 10], [-10, 1]])
    _, group, _ = calibrated(lambda x: matrix @ x + torch.randn(2), [5.0, 5.0])
    close([group["eta"], group["lipschitz"]], [1, 101**0.5], 1e-6)
    assert 0.5 / 101 < group["lr"] <= 1 / 101


def test_only_feasible_points_and_directions_count():
    def field(x):
        assert x.min() >= 0 and abs(x.sum() - 1) < 1e-9
        # Across the simplex the slope is 2. Along its normal it is negative.
        return 2 * x - 5 * x.sum() + torch.randn(4) / 10

    _, group, _ = calibrated(field, [3.0, 0, 0, 0], projection=vi.Simplex())
    close([group["eta"], group["lipschitz"], group["diameter"]], [2, 2, 2**0.5], 1e-6)


def test_frozen_tensors_are_no_part_of_the_game():
    x, frozen = torch.zeros(2, requires_grad=True), torch.ones(3)
    optimizer = optim.DASA.calibrated(
        [x, frozen], lambda: (-frozen.sum() * (x - 1).square().sum()).backward(), maximize=True
    )
    assert optimizer.param_groups[0]["eta"] == pytest.approx(6)


def test_smoothing_is_measured_too():
    # Smoothed over ±1/2, the slope of |x| is 2. Proposition 7 gives L = C/ε.
    _, group, _ = calibrated(torch.sign, [0.1], smoothing=vi.MCR(0.5), bounds=3)
    assert 1 < group["eta"] < 3 and group["lipschitz"] == 6


@pytest.mark.parametrize(
    ("field", "start", "solution", "tolerance"),
    [
        (lambda x: x * x.new_tensor([1, 8]) + torch.randn(2), [1e6, 1e6], 0, 0.15),
        (lambda x: x**3 + x + torch.randn(2), [4.0, 4.0], 0, 0.15),
        (lambda x: (x - torch.randn(2)).sign(), [30.0, 30.0], 0, 0.2),
        (lambda x: 1 - 20.0 * (x < 50 + 100 * torch.rand(1)), [0.0], 145, 3),
        (lambda x: x + 1 - x.sqrt().reciprocal() * 2 + torch.randn(1) / 4, [9.0], 1, 0.05),
    ],
    ids=["far", "quartic", "median", "rare kink", "undefined below 0"],
)
def test_the_average_arrives(field, start, solution, tolerance):
    close(answer(field, start, 1000), solution, tolerance)


def test_the_average_is_nearly_efficient():
    """The mean of k samples of variance 1, over slopes λ, has a squared error of Σ 1/(λ²k)."""
    slopes = torch.linspace(1, 8, 2000)
    found = answer(lambda x: slopes * x + torch.randn(2000), torch.ones(2000), 1000)
    assert 1 < found.square().sum() / (slopes**-2).sum() * 1000 < 1.5


def unshared(size):
    return partial(next, itertools.cycle(torch.randn(9000, size)))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: lambda x: None, "left no gradients"),
        (lambda: lambda x: x * torch.nan, "NaN or infinite at the start"),
        (lambda: lambda x: x + (1 + torch.randn(2)).log(), "NaN or infinite"),
        (lambda: torch.zeros_like, "zero or constant"),
        (lambda: lambda x: 1 + torch.randn(2), "zero or constant"),
        (lambda: lambda x: x * x.new_tensor([1, -2]), "not monotone.* is -2,"),
        (lambda: lambda x: x.flip(0) * x.new_tensor([1, -1]), "flat or only rotates"),
        (lambda: lambda x: x.sum() + torch.randn(2), "flat or only rotates"),
        (lambda: partial(lambda noise, x: noise(), unshared(2)), "noise hides"),
        (lambda: partial(lambda data, x: x - next(data), iter([0.0] * 50)), "ran out at call 51"),
    ],
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_closure_without_usable_constants(build, message, dtype):
    torch.set_default_dtype(dtype)
    with pytest.raises(ValueError, match=message):
        calibrated(build(), [1.0, 2.0])


def test_mistakes():
    a, b = (torch.zeros((), requires_grad=True) for _ in range(2))
    groups = [{"params": [a]}, {"params": [b], "name": "second"}]
    with pytest.raises(ValueError, match="no gradients for player second"):
        optim.DASA.calibrated(groups, lambda: a.square().backward())
    with pytest.raises(TypeError, match="closure must be a function"):
        optim.DASA.calibrated(groups, None)
    with pytest.raises(TypeError, match="etta"):
        optim.DASA.calibrated(groups, pytest.fail, etta=1)
    with pytest.raises(ValueError, match="strongly monotone"):
        vi.solve(games.solo(lambda a: a, vi.Box(0, 1)), "dasa")
