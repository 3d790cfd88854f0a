"""Models of the size that users bring, each with the same model in cvxpy, or another check."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch

import torchvi as vi

HOURS = 24


class Model(NamedTuple):
    game: vi.Game
    # Solves it by other means, and gives a function that measures a result's relative error.
    peer: Callable[[], Callable[[vi.Result], float]]


def _minimum(objective, rows, **options):
    import cvxpy as cp

    problem = cp.Problem(cp.Minimize(objective), rows)
    return problem.solve(solver="CLARABEL", canon_backend="SCIPY", **options)


def _by_total_cost(best):
    def error(result):
        excess = abs(float(sum(result.costs.values())) / best - 1)
        return max(excess, *(float(each) / 100 for each in result.violation.values()))

    return error


class _Grid(NamedTuple):
    incidence: np.ndarray  # (lines, buses)
    flows: np.ndarray  # (lines, buses − 1), from the voltage angles
    limits: np.ndarray
    plants: np.ndarray  # (buses, plants): where each stands
    stores: np.ndarray
    fuel: np.ndarray
    load: np.ndarray  # (days, buses, hours)
    available: np.ndarray  # (days, plants, hours)


def _grid(buses, days, random):
    """A ring with chords. A quarter of the plants are wind farms."""
    chords = random.choice(buses, buses // 2, replace=False)
    tails = np.r_[np.arange(buses), chords]
    heads = (tails + np.r_[np.ones(buses, int), random.integers(2, 7, len(chords))]) % buses
    identity = np.eye(buses)
    incidence = identity[tails] - identity[heads]
    reactance = random.uniform(0.02, 0.2, (len(tails), 1))
    plants, farms = buses // 2, buses // 8
    fuel = np.r_[np.zeros(farms), random.uniform(15, 90, plants - farms)]
    available = np.tile(random.uniform(80, 220, (plants, 1)), (days, 1, HOURS))
    available[:, :farms] *= random.random((days, farms, HOURS))
    profile = 1 + 0.3 * np.sin(2 * np.pi * np.arange(HOURS) / HOURS)
    return _Grid(
        incidence,
        flows=(incidence / reactance)[:, 1:],
        limits=random.uniform(60, 160, (len(tails), 1)),
        plants=identity[:, random.permutation(buses)[:plants]],
        stores=identity[:, random.permutation(buses)[: buses // 10]],
        fuel=fuel,
        load=random.uniform(20, 80, (buses, 1))
        * profile
        * random.uniform(0.85, 1.15, (days, 1, 1)),
        available=available,
    )


def nodal(buses=100, days=10, seed=0):
    """A competitive market on a DC network, in which storage is sized before the day is known."""
    data = _grid(buses, days, np.random.default_rng(seed))
    grid = _Grid(*map(torch.from_numpy, data))
    stores = data.stores.shape[1]

    def hourly(count, *bounds):
        return vi.Variable(vi.Box(*bounds), shape=(count, HOURS), observes="all")

    def stored(x, xi):
        own = x["storage"]
        return own["level"] - own["level"].roll(1, 1) - 0.9 * own["in"] + own["out"] / 0.9

    def overload(x, xi):
        flow = grid.flows @ x["operator"]
        return torch.stack([flow, -flow]) - grid.limits

    def shortage(x, xi):
        supply = grid.plants @ x["plants"] + x["shedding"]
        supply = supply + grid.stores @ (x["storage"]["out"] - x["storage"]["in"])
        return xi["load"] + grid.incidence.T @ (grid.flows @ x["operator"]) - supply

    players = {
        "plants": vi.Player(
            lambda x, xi: (grid.fuel @ x["plants"]).sum(),
            hourly(len(data.fuel), 0),
            constraints={"available": lambda x, xi: x["plants"] - xi["available"]},
        ),
        "storage": vi.Player(
            lambda x, xi: 10 * x["storage"]["size"].sum() + 0.1 * x["storage"]["out"].sum(),
            {
                "size": vi.Variable(vi.Box(0), shape=(stores, 1)),
                "level": hourly(stores, 0),
                "in": hourly(stores, 0, 50),
                "out": hourly(stores, 0, 50),
            },
            constraints={
                "stored": vi.Constraint(stored, equal=True),
                "full": lambda x, xi: x["storage"]["level"] - x["storage"]["size"],
            },
        ),
        "shedding": vi.Player(lambda x, xi: 3000 * x["shedding"].sum(), hourly(buses, 0)),
        "operator": vi.Player(
            lambda x, xi: 0 * x["operator"].sum(),
            hourly(buses - 1),
            constraints={"lines": overload},
        ),
    }
    noise = vi.Scenarios({"load": grid.load, "available": grid.available})
    prices = {"balance": vi.Constraint(shortage, equal=True)}
    return Model(vi.Game(players, noise=noise, constraints=prices), lambda: _nodal_peer(data))


def _nodal_peer(grid):
    import cvxpy as cp

    buses, stores = grid.stores.shape
    size = cp.Variable((stores, 1), nonneg=True)
    cost, rows = 10 * cp.sum(size), []
    for load, available in zip(grid.load, grid.available, strict=True):
        output, shed = (cp.Variable(each.shape, nonneg=True) for each in (available, load))
        level, into, out = (cp.Variable((stores, HOURS), nonneg=True) for _ in range(3))
        flow = sp.csr_matrix(grid.flows) @ cp.Variable((buses - 1, HOURS))
        supply = sp.csr_matrix(grid.plants) @ output + sp.csr_matrix(grid.stores) @ (out - into)
        earlier = cp.hstack([level[:, -1:], level[:, :-1]])
        rows += [supply + shed == load + sp.csr_matrix(grid.incidence.T) @ flow]
        rows += [output <= available, flow <= grid.limits, -flow <= grid.limits]
        rows += [level == earlier + 0.9 * into - out / 0.9, level <= size, into <= 50, out <= 50]
        daily = cp.sum(grid.fuel @ output) + 0.1 * cp.sum(out) + 3000 * cp.sum(shed)
        cost += daily / len(grid.load)
    return _by_total_cost(_minimum(cost, rows))


def homes(count=200, days=10, seed=0):
    """Households buy batteries. The price rises with their total load, and charging has a cost."""
    random, hour = np.random.default_rng(seed), np.arange(HOURS)
    evening, noon = np.exp(-((hour - 19) ** 2) / 8), np.exp(-((hour - 12) ** 2) / 10)
    sun = random.uniform(0, 2, (days, 1, 1)) * random.random((count, 1)) * noon
    loads = random.uniform(0.5, 1.5, (days, count, HOURS)) * (1 + 0.8 * evening) - sun
    invest, slope = random.uniform(0.05, 0.2, count), 0.2 / count
    rates = torch.from_numpy(invest)

    def cost(own, x, load):
        charge, charges = (each["level"] - each["level"].roll(1, 1) for each in (own, x["homes"]))
        rivals = (load + charges).sum(0) - (load + charges)
        price = 0.1 + slope * (load + charge + rivals)
        return rates * own["size"] + (price * (load + charge) + 0.01 * charge.abs()).sum(1)

    def peer():
        import cvxpy as cp

        size = cp.Variable((count, 1), nonneg=True)
        potential, rows = cp.sum(invest @ size), [size <= 15]
        for load in loads:
            level = cp.Variable(load.shape, nonneg=True)
            charge = level - cp.hstack([level[:, -1:], level[:, :-1]])
            squares = cp.sum_squares(cp.sum(load + charge, 0)) + cp.sum_squares(load + charge)
            potential += (slope / 2 * squares + 0.01 * cp.sum(cp.abs(charge))) / days
            rows.append(level <= size)
        _minimum(potential, rows)
        return lambda result: abs(result.x["homes"]["size"].numpy() - size.value[:, 0]).max() / 150

    own = {
        "size": vi.Variable(vi.Box(0, 15)),
        "level": vi.Variable(vi.Box(0), shape=HOURS, observes="all"),
    }
    full = {"full": lambda own, x, xi: own["level"] - own["size"][:, None]}
    crowd = vi.Population(cost, own, count=count, constraints=full)
    return Model(vi.Game({"homes": crowd}, noise=vi.Scenarios(torch.from_numpy(loads))), peer)


def stock(products=2500, days=10, seed=0):
    """A wide first stage: many products are ordered within one budget. What is short costs more."""
    random = np.random.default_rng(seed)
    demand, price = random.uniform(5, 15, (days, products)), random.uniform(1, 2, products)
    rates = torch.from_numpy(price)

    def peer():
        import cvxpy as cp

        order = cp.Variable((1, products), nonneg=True)
        cost = cp.sum(order @ price) + 4 * cp.sum(cp.pos(demand - order)) / days
        return _by_total_cost(_minimum(cost, [cp.sum(order) <= 9 * products]))

    shop = vi.Player(
        lambda x, xi: rates @ x["shop"]["order"] + 4 * x["shop"]["rush"].sum(),
        {
            "order": vi.Variable(vi.Box(0), shape=products),
            "rush": vi.Variable(vi.Box(0), shape=products, observes="all"),
        },
        constraints={
            "demand": lambda x, xi: xi - x["shop"]["order"] - x["shop"]["rush"],
            "budget": lambda x, xi: x["shop"]["order"].sum() - 9 * products,
        },
    )
    return Model(vi.Game({"shop": shop}, noise=vi.Scenarios(torch.from_numpy(demand))), peer)


_RESERVOIRS = {"north": 120.0, "east": 90.0, "south": 60.0}


def hydro(branches=4, stages=5):
    """Three Cournot firms with reservoirs, on a tree of inflows. A stage has four load blocks."""
    weather = np.array(list(itertools.product(range(branches), repeat=stages - 1)))
    wetness = np.c_[np.ones(len(weather)), 0.3 + 1.4 * weather / (branches - 1)]
    leaves_below = branches ** np.arange(stages)[::-1]
    nodes = np.arange(len(weather))[:, None] // leaves_below
    demand = np.outer(1 + 0.2 * np.sin(np.arange(stages)), [80, 100, 130, 110])
    intercepts = torch.from_numpy(demand)
    observers = [None, *(lambda xi, k=k: xi["node"][k] for k in range(1, stages))]

    def path(own, name):
        return torch.stack([own[f"{name} {stage}"] for stage in range(stages)])

    def firm(name, size):
        def cost(x, xi):
            price = intercepts - sum(path(own, "output") for own in x.values())
            return -(price * path(x[name], "output")).sum() - 20 * path(x[name], "level")[-1]

        def water(x, xi):
            levels = path(x[name], "level")
            rise = levels.diff(prepend=levels.new_full((1,), size / 2))
            return rise + path(x[name], "output").sum(1) - size / 2 * xi["wetness"]

        own = {}
        for stage, observes in enumerate(observers):
            own[f"output {stage}"] = vi.Variable(vi.Box(0, 25), shape=4, observes=observes)
            own[f"level {stage}"] = vi.Variable(vi.Box(0, size), observes=observes)
        return vi.Player(cost, own, constraints={"water": water})

    def peer():
        import cvxpy as cp

        sizes = np.array(list(_RESERVOIRS.values()))
        potential, rows, outputs, before = 0, [], [], sizes[None] / 2
        for stage in range(stages):
            count = branches**stage
            output = [cp.Variable((count, 4), nonneg=True) for _ in sizes]
            level = cp.Variable((count, len(sizes)), nonneg=True)
            squares = cp.sum_squares(sum(output)) + sum(map(cp.sum_squares, output))
            potential += (squares / 2 - cp.sum(sum(output) @ demand[stage])) / count
            inflow = np.outer(wetness[:: leaves_below[stage], stage], sizes / 2)
            used = cp.vstack([cp.sum(each, 1) for each in output]).T
            rows += [level + used <= before + inflow, level <= sizes[None]]
            rows += [each <= 25 for each in output]
            before = level[np.arange(count).repeat(branches)]
            outputs.append(output)
        potential -= 20 * cp.sum(level) / count
        _minimum(potential, rows, tol_gap_abs=1e-11, tol_gap_rel=1e-12)

        def error(result):
            found = np.stack([result.x[name]["output 1"] for name in _RESERVOIRS])
            return abs(found - [each.value[nodes[:, 1]] for each in outputs[1]]).max() / 25

        return error

    noise = vi.Scenarios({"node": torch.from_numpy(nodes), "wetness": torch.from_numpy(wetness)})
    firms = {name: firm(name, size) for name, size in _RESERVOIRS.items()}
    return Model(vi.Game(firms, noise=noise), peer)


def trade(regions=60, seed=0):
    """Flows between regions, with tariffs between three blocs. It has no potential, so no peer."""
    random = np.random.default_rng(seed)
    places = torch.from_numpy(random.uniform(0, 10, (regions, 2)))
    demand = torch.from_numpy(random.uniform(50, 150, regions))
    supply = torch.from_numpy(random.uniform(5, 40, (regions, 1)))
    bloc = torch.arange(regions) % 3
    tariffs = torch.where(bloc[:, None] == bloc, 1.0, 1.2)
    freight = torch.cdist(places, places)

    def loss(flows: Any, xi: None = None) -> Any:
        delivered = tariffs * (supply + flows.sum(1, keepdim=True) / 2 + freight)
        return delivered - demand / (1 + flows.sum(0) / 20) ** 0.7

    def residual(result):
        flows = result.x["x"]
        return float(torch.minimum(flows, loss(flows)).abs().max())

    return Model(vi.Game.from_map(loss, vi.Box(0), shape=(regions, regions)), lambda: residual)


MODELS = {build.__name__: build for build in (nodal, homes, stock, hydro, trade)}
