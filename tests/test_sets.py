import math

import numpy as np
import pytest
import quadprog
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq
from support import close

import torchvi as vi


def by_quadprog(A, b, equalities=0):
    """The projection onto Ax ≤ b, whose first rows are equalities."""
    finite = np.isfinite(b)
    return lambda z: quadprog.solve_qp(np.eye(len(z)), z, -A[finite].T, -b[finite], equalities)[0]


def bounds(lower, upper):
    return np.vstack([-np.eye(len(lower)), np.eye(len(lower))]), np.concatenate([-lower, upper])


def random_bounds(rng, n):
    lower, upper = -rng.uniform(0.1, 2, n), rng.uniform(0.1, 2, n)
    return np.where(rng.random(n) < 0.2, -np.inf, lower), np.where(
        rng.random(n) < 0.2, np.inf, upper
    )


def box(rng, n):
    lower, upper = random_bounds(rng, n)
    return vi.Box(lower, upper), by_quadprog(*bounds(lower, upper))


def simplex(rng, n):
    total = rng.uniform(0.1, 5)
    rows, ends = np.vstack([np.ones(n), -np.eye(n)]), np.r_[total, np.zeros(n)]
    return vi.Simplex(total), by_quadprog(rows, ends, 1)


def ball(rng, n):
    radius, center = rng.uniform(0.1, 3), rng.normal(size=n)

    def by_multiplier(z):
        def excess(multiplier):
            return np.linalg.norm((z + multiplier * center) / (1 + multiplier) - center) - radius

        multiplier = brentq(excess, 0, 1e6, xtol=1e-14) if excess(0) > 0 else 0
        return (z + multiplier * center) / (1 + multiplier)

    return vi.Ball(radius, center=center), by_multiplier


def box_section(rng, n):
    (lower, upper), weights = random_bounds(rng, n), rng.normal(size=n) * (rng.random(n) < 0.8)
    weights[0] = 1
    rows, ends = bounds(lower, upper)
    reference = by_quadprog(np.vstack([weights, rows]), np.r_[0.05, ends], 1)
    return vi.BoxSection(lower, upper, weights, 0.05), reference


def polyhedron(rng, n):
    (lower, upper), A, b = (
        random_bounds(rng, n),
        rng.normal(size=(2 * n, n)),
        rng.uniform(0.1, 1, 2 * n),
    )
    level = rng.normal(size=(int(rng.integers(2)), n))
    rows, ends = bounds(lower, upper)
    reference = by_quadprog(
        np.vstack([level, A, rows]), np.r_[[0] * len(level), b, ends], len(level)
    )
    equalities = {"A_eq": level, "b_eq": [0]} if len(level) else {}
    return vi.Polyhedron(A, b, lower=lower, upper=upper, **equalities), reference


def product(rng, n):
    (first, left), (second, right) = simplex(rng, 1), polyhedron(rng, n - 1 or 1)
    if n == 2:
        second, right = ball(rng, 1)
    return vi.Product([first, second], [1, n - 1]), lambda z: np.r_[left(z[:1]), right(z[1:])]


def function(rng, n):
    domain = vi.Projection(lambda x: x.clamp(-1, 1), diameter=2 * n**0.5)
    return domain, by_quadprog(*bounds(-np.ones(n), np.ones(n)))


KINDS = [box, simplex, ball, box_section, polyhedron, product, function]


@pytest.mark.parametrize("kind", KINDS)
@given(seed=st.integers(0, 10**6), n=st.integers(2, 14))
def test_contract(kind, seed, n):
    rng = np.random.default_rng(seed)
    domain, reference = kind(rng, n)
    z = torch.from_numpy(rng.normal(size=(2, 3, n)) * 3)
    x = domain.project(z)
    close(x.flatten(0, 1), np.array([reference(row) for row in z.flatten(0, 1).numpy()]), 1e-9)
    # A point that carries a graph takes the pure torch path, as on a GPU.
    close(domain.project(z.clone().requires_grad_()), x, 1e-9)
    close(domain.project(x), x, 1e-9)
    assert ((z[0] - x[0]) * (x[1] - x[0])).sum(-1).max() < 1e-8
    assert ((x[0] - x[1]).norm(dim=-1) <= (z[0] - z[1]).norm(dim=-1) + 1e-9).all()
    assert (x[0] - x[1]).norm(dim=-1).max() <= domain.diameter(n) + 1e-9
    single = domain.project(z.float())
    assert single.dtype == torch.float32
    close(single, x, 1e-3)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n", [2, 5, 13])
def test_the_public_contract(kind, n):
    vi.check_set(kind(np.random.default_rng(n), n)[0], n)


@pytest.mark.parametrize("kind", KINDS)
def test_rows_of_a_batch_are_independent(kind):
    domain, _ = kind(np.random.default_rng(1), 3)
    z = torch.tensor([[0.2, 0.8, 3.0], [1e6, 0, 0], [math.nan, 0, 0]])
    close(domain.project(z)[:2], torch.stack([domain.project(row) for row in z[:2]]), 1e-9)


@pytest.mark.parametrize(
    "build",
    [
        lambda: vi.Box(1, 0),
        lambda: vi.BoxSection(0, 0.3, [1, 1, 1], 1),
        lambda: vi.Polyhedron([[1, 0], [-1, 0]], [0, -1]),
        lambda: vi.Polyhedron([[1, 1]], [-1], lower=0),
        lambda: vi.Polyhedron([[0, 0]], [-1]),
        lambda: vi.Simplex(-1),
        lambda: vi.Ball(-1),
    ],
)
def test_empty_sets_are_refused(build):
    with pytest.raises(ValueError, match="empty"):
        build()


@pytest.mark.parametrize(
    ("domain", "expected"),
    [
        (vi.BoxSection(0, 0.5, [1, 1], 1), [0.5, 0.5]),
        (vi.BoxSection(-math.inf, math.inf, [1, 1], 0), [2, -2]),
        (vi.BoxSection(0, 1, [0, 0], 0), [1, 0]),
        (vi.Simplex(0), [0, 0]),
        (vi.Ball(0), [0, 0]),
        (vi.Polyhedron([[1, 1], [-1, -1], [2, 2], [1, 0]], [1, -1, 2, 1], lower=0), [1, 0]),
    ],
)
def test_degenerate_sets(domain, expected):
    close(domain.project(torch.tensor([3.0, -1.0])), expected, 1e-12)


def test_simplex_far_away_in_float32():
    close(vi.Simplex().project(torch.full((3,), 1e7, dtype=torch.float32)), 1 / 3, 1e-7)
    close(vi.Simplex().project(torch.tensor([1e8, 0], dtype=torch.float32)), [1, 0], 0)


def test_constants_follow_the_point():
    torch.set_default_dtype(torch.float32)
    assert vi.Box(0, 0.1).project(torch.ones(1, dtype=torch.float64)).item() == 0.1


def test_large_box_section():
    weights, z = np.random.default_rng(0).normal(size=(2, 10_000))
    multiplier = brentq(lambda m: weights @ np.clip(z - m * weights, 0, 1) - 7, -9, 9, xtol=1e-14)
    found = vi.BoxSection(0, 1, weights, 7).project(torch.from_numpy(z))
    close(found, np.clip(z - multiplier * weights, 0, 1), 1e-9)


@pytest.mark.parametrize(
    ("domain", "expected"),
    [
        (vi.Box(0, [[1], [2], [3]]), [1, 2, 3]),
        (vi.Simplex([2, 4, 6]), [1, 2, 3]),
        (vi.Ball([2**0.5, 8**0.5, 18**0.5]), [1, 2, 3]),
        (vi.BoxSection(0, 9, [1, 1], [2, 4, 6]), [1, 2, 3]),
        (vi.Polyhedron([[1, 1]], [[2], [4], [6]]), [1, 2, 3]),
        (lambda x: x.clamp(max=2) if x.max() > 2 else x, [2, 2, 2]),
    ],
)
def test_members_have_their_own_parameters(domain, expected):
    crowd = vi.Population(lambda own, x, xi: (own - 9).square().sum(1), domain, count=3, shape=2)
    close(vi.solve(vi.Game({"p": crowd})).x["p"], torch.tensor(expected)[:, None], 1e-7)


def test_pivots_go_on_until_every_point_is_inside():
    """The way of an accelerator, which a point with a gradient takes on the CPU too."""
    torch.manual_seed(0)
    polyhedron = vi.Polyhedron(torch.randn(300, 10), torch.rand(300))
    points = 10 * torch.randn(50, 10)
    close(polyhedron.project(points.clone().requires_grad_()), polyhedron.project(points), 1e-8)


def test_ordinary_points():
    far = torch.tensor([2e7, 2e7, 0], dtype=torch.float32)
    close(vi.BoxSection(0, 1, 1, 1).project(far), [0.5, 0.5, 0], 1e-6)
    close(vi.BoxSection(0, 1, 1, 1).project(1e22 * far.double()), [0.5, 0.5, 0], 1e-12)
    half, points = vi.Polyhedron([[1, 1]], [1]), torch.tensor([[2.0, 2], [0, 0], [3, 0]])
    for found in (torch.func.vmap(half.project)(points), half.project(points.bfloat16())):
        close(found, [[0.5, 0.5], [0, 0], [2, -1]], 1e-12)
    assert half.project(points.half()).dtype == torch.float16
    player = vi.Player(lambda x, xi: -x["a"].sum(), vi.Box(0, torch.arange(1.0, 7)), shape=(2, 3))
    close(vi.solve(vi.Game({"a": player})).x["a"], [[1, 2, 3], [4, 5, 6]], 0)


class Cone(vi.Set):
    """Symmetric matrices without negative eigenvalues."""

    def nearest(self, point):
        values, axes = torch.linalg.eigh((point + point.T) / 2)
        return axes * values.clamp(min=0) @ axes.T


class Wedge(vi.Set):
    def nearest(self, point):
        return vi.Ball(2).project(point.clamp(min=0))

    def bounds(self):
        return 0, math.inf

    def inequalities(self, point):
        return point.square().sum() - 4


@pytest.mark.parametrize(("domain", "shape"), [(Cone(), (2, 2)), (Wedge(), (3,))])
def test_sets_of_the_users_own(domain, shape):
    vi.check_set(domain, shape)
    aims = 3 * torch.randn(4, *shape, generator=torch.Generator().manual_seed(1))
    crowd = vi.Population(
        lambda own, x, xi: (own - aims).square().flatten(1).sum(1), domain, count=4, shape=shape
    )
    later = vi.Player(
        lambda x, xi: (x["a"] - xi).square().sum(), vi.Variable(domain, shape=shape, observes="all")
    )
    for game in (vi.Game({"a": crowd}), vi.Game({"a": later}, noise=vi.Scenarios(aims))):
        result = vi.solve(game)
        assert result.status == "converged"
        close(result.x["a"], torch.stack([domain.nearest(aim) for aim in aims]), 1e-7)


@pytest.mark.parametrize(
    ("methods", "words"),
    [
        ({"nearest": lambda self, z: z / z.abs().sum().clamp(min=1)}, "not the nearest point"),
        ({"nearest": lambda self, z: z / 2}, "moved again"),
        ({"diameter": lambda self, size: 1.0}, "diameter 1"),
        ({"bounds": lambda self: (-1, math.inf)}, "describe a larger set"),
        ({"bounds": lambda self: (0, 1)}, "breaks the set's own bounds"),
    ],
)
def test_the_contract_finds_faults(methods, words):
    with pytest.raises(AssertionError, match=words):
        vi.check_set(type("Faulty", (Wedge,), methods)(), 3)
