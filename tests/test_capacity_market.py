"""Risk-neutral capacities are those of Clarabel on the market's potential."""

import os

import clarabel
import numpy as np
import pytest
import scipy.sparse as sp
import torch

import torchvi as vi
from torchvi.problems import capacity_market as market

GRID = os.environ.get("GRID_DIR")
real = pytest.mark.skipif(GRID is None, reason="GRID_DIR is not set")


def solved(kind, days, **options):
    game = market.game(kind, **({"grid": GRID} if days == "real" else {"days": days}), **options)
    result = vi.solve(game)
    assert result.status == "converged", result.message
    return game, result


def capacities(result):
    return [float(result.x[name]["capacity"]) for name in market.PLANTS]


@pytest.mark.parametrize(
    ("kind", "days", "built", "price"),
    [
        ("cournot", 10, [1343.2368, 1370.2213, 1181.5468, 2898.5012], 100.06016),
        ("competitive", 10, [1842.0736, 172.5847, 2010.1656, 7842.5403], 34.54693),
        ("cournot", 200, [1349.0800, 1352.2935, 1153.0358, 3004.4076], 100.03303),
        ("competitive", 200, [2198.6290, 540.5180, 1157.2828, 7136.3822], 34.55851),
        pytest.param(
            "cournot", "real", [1294.7419, 1257.0943, 1090.5322, 1659.9619], 98.1574, marks=real
        ),
        pytest.param("competitive", "real", [4373.1579, 487.5962, 34.1, 0], 34.92971, marks=real),
    ],
)
def test_capacities_and_prices(kind, days, built, price):
    _, result = solved(kind, days)
    assert capacities(result) == pytest.approx(built, abs=1e-3)
    assert float(market.prices(result).mean()) == pytest.approx(price, abs=1e-5)
    assert max(result.violation.values()) < 1e-9
    assert result.samples == 0


def best_reply(name, result, level, weight):
    """A cone program in thousands of MW. Its variables are K, t, the excesses, the costs and q."""
    plant, (days, hours) = market.PLANTS[name], result.scenarios["demand"].shape
    rivals = market.supply(result.x) - result.x[name]["output"]
    slope = (plant.fuel - result.scenarios["demand"] + market.SLOPE * rivals).numpy() / 1e3
    avail = result.scenarios["wind"].numpy().ravel() if plant.needs_wind else np.ones(days * hours)
    size = 2 + days * (2 + hours)
    every = sp.eye_array(size, format="csr")
    k, t, u, c, q = (every[at] for at in np.split(np.arange(size), np.cumsum([1, 1, days, days])))

    def column(values, row):
        return sp.csr_array(np.asarray(values, float)[:, None]) @ row

    rows = [-k, -u, -q, q - column(avail, k), c - column(np.ones(days), t) - u]
    if plant.ramp:
        change = sp.kron(sp.eye_array(days), sp.csr_array(np.diff(np.eye(hours), axis=0))) @ q
        limit = column(np.full(change.shape[0], plant.ramp), k)
        rows += [change - limit, -change - limit]
    linear = sum(row.shape[0] for row in rows)
    right = [np.zeros(linear)]
    for day in range(days):
        mine = q[day * hours : (day + 1) * hours]
        room = c[[day]] - plant.invest / 1e3 * k - sp.csr_array(slope[day][None]) @ mine
        rows += [-room, -room, -2 * market.SLOPE**0.5 * mine]
        right.append(np.r_[1, -1, np.zeros(hours)])
    cost = np.r_[0, weight, [weight / (1 - level) / days] * days, [(1 - weight) / days] * days]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    cones = [clarabel.NonnegativeConeT(linear), *[clarabel.SecondOrderConeT(hours + 2)] * days]
    problem = (
        sp.csc_matrix((size, size)),
        np.r_[cost, np.zeros(days * hours)],
        sp.csc_matrix(sp.vstack(rows)),
    )
    return (
        1e6
        * clarabel.DefaultSolver(*problem, np.concatenate(right), cones, settings).solve().obj_val
    )


@pytest.mark.parametrize(
    ("days", "level", "weight"),
    [
        (10, 0.9, 0.5),
        (30, 0.75, 1.0),
        pytest.param("real", 0.9, 0.5, marks=real),
        pytest.param("real", 0.75, 0.8, marks=real),
    ],
)
def test_no_averse_firm_has_a_better_reply(days, level, weight):
    _, result = solved("averse", days, level=level, weight=weight)
    assert result.steps < 60
    for name in market.PLANTS:
        assert best_reply(name, result, level, weight) == pytest.approx(
            float(result.costs[name]), rel=1e-6
        )


def test_single_precision():
    result = vi.solve(market.game(days=10), dtype=torch.float32)
    assert result.status == "converged"
    assert result.duals["coal/ramp"].dtype == torch.float32
    assert capacities(result) == pytest.approx(
        [1343.2368, 1370.2213, 1181.5468, 2898.5012], abs=0.02
    )


def test_the_script_draws(tmp_path, capsys):
    market.main(["--days", "10", "--market", "competitive", "--figure", str(tmp_path / "a.png")])
    assert "the mean price is 34.54693" in capsys.readouterr().out
    assert (tmp_path / "a.png").stat().st_size > 10_000
