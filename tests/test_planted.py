"""Random monotone problems with a planted solution: `converged` must mean within `error`."""

import pytest
import torch

import torchvi as vi

SIZE, ROWS = 8, 4


def whole(*shape, most=4):
    return torch.randint(-most, most + 1, shape).double()


def planted(seed, *, units=False, loose=False, repeated=False, weak=False):
    """Whole numbers and powers of two keep the solution exact, in float32 too."""
    torch.manual_seed(seed)
    root, skew, truth = whole(SIZE, SIZE // 2), whole(SIZE, SIZE), whole(SIZE).clamp(min=0)
    truth[0] = 3
    matrix = root @ root.T + torch.eye(SIZE)
    matrix = root @ root.T + 2.0**-18 * torch.eye(SIZE) if weak else matrix + skew - skew.T
    rows, prices = whole(ROWS, SIZE), whole(ROWS).clamp(min=0)
    # Some rows and bounds are met with no force on them.
    limits = rows @ truth + whole(ROWS).clamp(min=0) * (prices == 0)
    push = whole(SIZE).clamp(min=0) * (truth == 0) - rows.T @ prices
    if repeated:
        rows, limits = torch.cat([rows, rows, 2 * rows]), torch.cat([limits, limits, 2 * limits])
    if loose:
        rows, limits = torch.cat([rows, whole(1, SIZE)]), torch.cat([limits, torch.tensor([1e12])])
    unit, row_unit = (2 ** whole(n, most=12 * units) for n in (SIZE, len(rows)))
    weight = 2 ** float(whole(1, most=20 * units))

    def field(x, xi):
        return weight * (matrix.to(x) @ (x / unit.to(x) - truth.to(x)) + push.to(x)) / unit.to(x)

    def shared(x):
        x = x["x"]
        return row_unit.to(x) * (rows.to(x) @ (x / unit.to(x)) - limits.to(x))

    domain = vi.Box(0, 1e15 * unit if loose else torch.inf)
    return vi.Game.from_map(field, domain, shape=SIZE, shared=shared), truth * unit


def missed(result, truth):
    return float((result.x["x"] - truth).abs().max() / truth.abs().max())


CHANGES = [{}, {"units": True}, {"loose": True}, {"repeated": True}]
CHANGES.append({"units": True, "loose": True, "repeated": True})


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("changes", CHANGES, ids=lambda changes: "-".join(changes) or "plain")
@pytest.mark.parametrize("seed", range(5))
def test_auto_finds_the_planted_solution(seed, changes, dtype):
    game, truth = planted(seed, **changes)
    result = vi.solve(game, dtype=dtype)
    assert result.status == "converged", result.message
    assert missed(result, truth) <= result.error


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("seed", range(5))
def test_bad_conditioning_shows_in_the_error(seed, dtype):
    game, truth = planted(seed, weak=True)
    result = vi.solve(game, dtype=dtype, steps=60)
    assert missed(result, truth) <= result.error


@pytest.mark.parametrize("distance", [1e-2, 1e-5, 1e-8])
@pytest.mark.parametrize("seed", range(5))
def test_a_point_near_the_solution_is_measured(seed, distance):
    game, truth = planted(seed, repeated=True)
    start = truth + distance * torch.rand(SIZE)
    result = vi.solve(game, "hsa", theta=1e-300, steps=1, start={"x": start}, tol=1e-10)
    assert result.status != "converged"
    assert result.error == pytest.approx(missed(result, truth), rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_many_solutions_are_no_bad_conditioning_in_float32(seed):
    torch.manual_seed(seed)
    design, observed = torch.randn(3, SIZE).float(), torch.randn(3).float()
    player = vi.Player(lambda x, xi: (design @ x["x"] - observed).square().sum(), shape=SIZE)
    result = vi.solve(vi.Game({"x": player}), dtype=torch.float32)
    assert result.status == "converged"
    assert (design @ result.x["x"] - observed).abs().max() < 1e-5
