"""Nash games, and generalized ones at their variational equilibria."""

from itertools import permutations, product

import numpy as np
import scipy.linalg
import torch

import torchvi as vi

from .case import (
    Family,
    Points,
    Region,
    Roots,
    affine_solutions,
    linear_solutions,
    linearised,
    margins,
    random,
    split,
    tensor,
)

CASES = Family()
TWO_NUMBERS = {"a": (), "b": ()}


def own_gradients(costs, shapes):
    """The map of a game on one flat vector, from its costs by name."""

    def mapping(point):
        x = split(point, shapes)
        parts = [
            torch.autograd.grad(costs[name](x, None), x[name], create_graph=True) for name in x
        ]
        return torch.cat([part.flatten() for (part,) in parts])

    return mapping


def quadratic_equilibria(costs, shapes, region):
    mapping = own_gradients(costs, shapes)
    return affine_solutions(*linearised(mapping, np.zeros(region.size)), region)


def others(decisions):
    """For each member of a population, the total of the rest."""
    return decisions.sum(0) - decisions


@CASES.add
def shared_budget():
    """Facchinei and Kanzow's A.11."""

    def build():
        players = {
            "a": vi.Player(lambda x, xi: (x["a"] - 1) ** 2),
            "b": vi.Player(lambda x, xi: (x["b"] - 0.5) ** 2),
        }
        return vi.Game(players, shared=lambda x: x["a"] + x["b"] - 1)

    return build, lambda: Points([0.75, 0.25]), TWO_NUMBERS


@CASES.add
def duopoly():
    """Facchinei and Kanzow's A.12, from Krawczyk and Uryasev."""

    def firm(name):
        return vi.Player(lambda x, xi: x[name] * (x["a"] + x["b"] - 16), vi.Box(-10, 10))

    def build():
        return vi.Game({name: firm(name) for name in "ab"})

    return build, lambda: Points([16 / 3, 16 / 3]), TWO_NUMBERS


@CASES.add
def river_basin():
    """Facchinei and Kanzow's A.13: Krawczyk and Uryasev's three polluters."""
    slopes, curvatures = np.array([0.1, 0.12, 0.15]), np.array([0.01, 0.05, 0.01])
    pollution = np.array([[3.25, 1.25, 4.125], [2.2915, 1.5625, 2.8125]])

    def cost(own, x, xi):
        price = 3 - 0.01 * (own + others(x["firms"]))
        return own * (tensor(slopes) + tensor(curvatures) * own - price)

    def build():
        firms, rows = vi.Population(cost, vi.Box(0), count=3), tensor(pollution)
        return vi.Game({"firms": firms}, shared=lambda x: rows @ x["firms"] - 100)

    def solve():
        matrix = np.diag(2 * curvatures + 0.01) + 0.01
        return affine_solutions(matrix, slopes - 3, Region(3, pollution, 100, lower=0))

    return build, solve, {"firms": (3,)}


@CASES.add
def internet_switching():
    """Facchinei and Kanzow's A.14: ten users of one buffer, from Kesselman and others."""

    def cost(own, x, xi):
        total = own + others(x["users"])
        return -own / total * (1 - total)

    def build():
        users = vi.Population(cost, vi.Box(0.01), count=10)
        return vi.Game({"users": users}, shared=lambda x: x["users"].sum() - 1)

    return build, lambda: Points(np.full(10, 0.09)), {"users": (10,)}


@CASES.add
def electricity_pool():
    """Facchinei and Kanzow's A.15: three owners of six plants, from Contreras and others."""
    shapes = {"a": (1,), "b": (2,), "c": (3,)}
    capacities = [80, 80, 50, 55, 30, 40]
    curvatures = split(tensor([0.04, 0.035, 0.125, 0.0166, 0.05, 0.05]), shapes)
    slopes = split(tensor([2, 1.75, 1, 3.25, 3, 3]), shapes)

    def cost_of(name):
        def cost(x, xi):
            price = 378.4 - 2 * sum(output.sum() for output in x.values())
            return x[name] @ (curvatures[name] * x[name] / 2 + slopes[name] - price)

        return cost

    costs = {name: cost_of(name) for name in shapes}

    def build():
        caps = split(tensor(capacities), shapes)
        return vi.Game(
            {
                name: vi.Player(costs[name], vi.Box(0, caps[name]), shape=shapes[name])
                for name in caps
            }
        )

    region = Region(6, lower=0, upper=capacities)
    return build, lambda: quadratic_equilibria(costs, shapes, region), shapes


@CASES.variants(tight=75, loose=200)
def capped_oligopoly(capacity):
    """Facchinei and Kanzow's A.16: the five firms of Murphy, Sherali and Soyster, under a cap."""
    unit_costs, powers = tensor([10, 8, 6, 4, 2]), 1 / tensor([1.2, 1.1, 1, 0.9, 0.8])

    def cost(own, x, xi):
        price = (5000 / (own + others(x["firms"]))) ** (1 / 1.1)
        return (unit_costs - price) * own + 5**-powers * own ** (1 + powers) / (1 + powers)

    def build():
        firms = vi.Population(cost, vi.Box(0), count=5, start=tensor([10] * 5))
        return vi.Game({"firms": firms}, shared=lambda x: x["firms"].sum() - capacity)

    def mapping(x):
        price = (5000 / x.sum()) ** (1 / 1.1)
        return unit_costs + (x / 5) ** powers - price * (1 - x / (1.1 * x.sum()))

    region = Region(5, np.ones(5), capacity, lower=0)
    return build, lambda: Roots(mapping, region, capacity / 5), {"firms": (5,)}


@CASES.add
def two_shared_rows():
    """Facchinei and Kanzow's A.17, from Nabetani, Tseng and Fukushima. It is degenerate."""

    def first(x, xi):
        u, v = x["a"]
        return u**2 + u * v + v**2 + (u + v) * x["b"] - 25 * u - 38 * v

    def second(x, xi):
        return x["b"] * (x["b"] + x["a"].sum() - 25)

    def build():
        joint = vi.Polyhedron(tensor([[1, 2, -1], [3, 2, 1]]), tensor([14, 30]), lower=0)
        return vi.Game({"a": vi.Player(first, shape=2), "b": vi.Player(second)}, joint=joint)

    return build, lambda: Points([0, 11, 8]), {"a": (2,), "b": ()}


@CASES.add
def electricity_network():
    """After Facchinei and Kanzow's A.18, from Pang and Fukushima. Only total sales are unique."""
    shapes = {"a": (2, 3), "b": (2, 3)}
    intercepts, slopes = tensor([40, 35, 32]), tensor([40 / 500, 35 / 400, 32 / 600])
    pairs = list(permutations(range(3), 2))

    def prices(x):
        return intercepts - slopes * (x["a"] + x["b"]).sum(0)

    def spreads(x):
        price = prices(x)
        return torch.stack([price[here] - price[there] - 1 for here, there in pairs])

    costs = {name: lambda x, xi, name=name: (15 - prices(x)) @ x[name].sum(0) for name in shapes}

    def build():
        plants = vi.Polyhedron(tensor(margins(2, 3)[0]), tensor([100, 50]), lower=0)
        players = {name: vi.Player(costs[name], plants, shape=(2, 3)) for name in shapes}
        return vi.Game(players, shared=spreads)

    def solve():
        rows, at_zero = linearised(lambda x: spreads(split(x, shapes)), np.zeros(12))
        limits = np.r_[-at_zero, 100, 50, 100, 50]
        region = Region(12, np.vstack([rows, margins(4, 3)[0]]), limits, lower=0)
        return quadratic_equilibria(costs, shapes, region)

    return build, solve, shapes


@CASES.add
def rosen():
    """Rosen's example of normalised equilibria, with equal weights."""

    def build():
        players = {
            "a": vi.Player(lambda x, xi: x["a"] ** 2 / 2 - x["a"] * x["b"], vi.Box(0)),
            "b": vi.Player(lambda x, xi: x["b"] ** 2 + x["a"] * x["b"], vi.Box(0)),
        }
        return vi.Game(players, shared=lambda x: 1 - x["a"] - x["b"])

    return build, lambda: Points([1, 0]), TWO_NUMBERS


@CASES.add
def harker_pair():
    """Harker's generalized game, whose map is barely monotone."""

    def build():
        players = {
            "a": vi.Player(lambda x, xi: x["a"] * (x["a"] + 8 / 3 * x["b"] - 34), vi.Box(0, 10)),
            "b": vi.Player(lambda x, xi: x["b"] * (x["b"] + 1.25 * x["a"] - 24.25), vi.Box(0, 10)),
        }
        return vi.Game(players, shared=lambda x: x["a"] + x["b"] - 15)

    return build, lambda: Points([5, 9]), TWO_NUMBERS


def bimatrix(row_payoffs, column_payoffs, solve, starts=(None, None), temperature=0):
    A, B = tensor(row_payoffs), tensor(column_payoffs)
    shapes = {"row": A.shape[:1], "column": A.shape[1:]}

    def player(name, payoffs, start):
        def cost(x, xi):
            loss = -x["row"] @ payoffs @ x["column"]
            return loss + temperature * x[name] @ x[name].log() if temperature else loss

        start = None if start is None else tensor(start)
        return vi.Player(cost, vi.Simplex(), shape=shapes[name], start=start)

    def build():
        row, column = player("row", A, starts[0]), player("column", B, starts[1])
        return vi.Game({"row": row, "column": column})

    return build, solve, shapes


def zero_sum(payoffs):
    def solve():
        # The variables are both strategies, and then the bound that each puts on its loss.
        rows, columns = payoffs.shape
        replies = scipy.linalg.block_diag(-payoffs.T, payoffs)
        bounds = scipy.linalg.block_diag(np.ones((columns, 1)), np.ones((rows, 1)))
        region = Region(
            rows + columns + 2,
            np.hstack([replies, -bounds]),
            lower=[0] * (rows + columns) + [-np.inf] * 2,
            A_eq=scipy.linalg.block_diag(np.ones(rows), np.r_[np.ones(columns), 0, 0]),
            b_eq=1,
        )
        return linear_solutions(np.r_[np.zeros(rows + columns), 1, 1], region, rows + columns)

    return bimatrix(payoffs, -payoffs, solve)


@CASES.add
def matrix_game():
    """A zero-sum game of 30 by 40 actions. Made data."""
    return zero_sum(random(1).randn(30, 40))


@CASES.add
def blotto():
    """After Borel's Colonel Blotto: six units against five on three fields, with many optima."""

    def deployments(units):
        return np.array([way for way in product(range(units + 1), repeat=3) if sum(way) == units])

    return zero_sum(np.sign(deployments(6)[:, None] - deployments(5)).sum(2))


@CASES.add
def shapley():
    """Shapley's game, in which fictitious play cycles. A made start, away from the equilibrium."""
    payoffs, starts = np.roll(np.eye(3), 1, axis=1), ([0.6, 0.3, 0.1], [0.2, 0.3, 0.5])
    return bimatrix(payoffs, payoffs.T, lambda: Points(np.full(6, 1 / 3)), starts)


@CASES.add
def three_equilibria():
    """Von Stengel's bimatrix game of 3 by 2 actions."""
    equilibria = Points(
        [1, 0, 0, 1, 0], [4 / 5, 1 / 5, 0, 2 / 3, 1 / 3], [0, 1 / 3, 2 / 3, 1 / 3, 2 / 3]
    )
    return bimatrix([[3, 3], [2, 5], [0, 6]], [[3, 2], [2, 6], [3, 1]], lambda: equilibria)


@CASES.variants(warm=1, cold=0.1)
def quantal_response(temperature):
    """After McKelvey and Palfrey: a zero-sum game with entropy in the costs. Made data."""
    payoffs = random(2).randn(6, 8)
    A = tensor(payoffs)

    def strategies(scores):
        return (scores[:6] / temperature).softmax(0), (scores[6:] / temperature).softmax(0)

    def mismatch(scores):
        row, column = strategies(scores)
        return scores - torch.cat([A @ column, -row @ A])

    def solve():
        return Points(torch.cat(strategies(tensor(Roots(mismatch, Region(14), 0).example))).numpy())

    return bimatrix(payoffs, -payoffs, solve, temperature=temperature)


@CASES.add
def tullock():
    """Tullock's lottery contest, with made prizes, at which the weakest players stay out."""
    prizes = np.array([100, 90, 80, 70, 50, 30, 10, 1])
    values = tensor(prizes)

    def cost(own, x, xi):
        return own - values * own / (own + others(x["rivals"]))

    def build():
        return vi.Game({"rivals": vi.Population(cost, vi.Box(0), count=8)})

    def solve():
        # Hillman and Riley's closed form: entry goes on while it raises the total effort.
        total = (np.arange(8) / np.cumsum(1 / prizes)).max()
        return Points(total * np.maximum(1 - total / prizes, 0))

    return build, solve, {"rivals": (8,)}


@CASES.add
def logit_pricing():
    """After Anderson, de Palma and Thisse: prices under logit demand. Made data."""
    qualities, unit_costs = tensor([2, 3, 4, 5, 8, 1]), tensor([1, 1.5, 2, 2, 3, 4])

    def cost(own, x, xi):
        appeal, rivals = (qualities - own).exp(), others((qualities - x["firms"]).exp())
        return (unit_costs - own) * appeal / (1 + appeal + rivals)

    def markup_gap(prices):
        appeal = (qualities - prices).exp()
        return prices - unit_costs - 1 / (1 - appeal / (1 + appeal.sum()))

    def build():
        return vi.Game({"firms": vi.Population(cost, vi.Box(0), count=6)})

    return build, lambda: Roots(markup_gap, Region(6), 4), {"firms": (6,)}


@CASES.add
def power_allocation():
    """After Yu, Ginis and Cioffi's water-filling game: four links on eight tones. Made data."""
    draw, budgets = random(3), np.array([1, 2, 4, 8])
    # Crosstalk that sums to less than 1 makes the equilibrium unique.
    crosstalk = draw.uniform(0, 0.3, (4, 4, 8)) * (1 - np.eye(4))[:, :, None]
    floors = 10 ** draw.uniform(-2, 0.5, (4, 8))
    gains, noise = tensor(crosstalk), tensor(floors)

    def cost(own, x, xi):
        return -(own / (noise + (gains * x["links"]).sum(1))).log1p().sum(1)

    def build():
        return vi.Game(
            {"links": vi.Population(cost, vi.Simplex(tensor(budgets)), count=4, shape=8)}
        )

    def solve():
        # Each link levels its power plus interference, which is an affine problem.
        matrix = np.eye(32) + np.einsum("ijk,kl->ikjl", crosstalk, np.eye(8)).reshape(32, 32)
        region = Region(32, lower=0, A_eq=margins(4, 8)[0], b_eq=budgets)
        return affine_solutions(matrix, floors.ravel(), region)

    return build, solve, {"links": (4, 8)}


@CASES.add
def vehicle_charging():
    """After Ma, Callaway and Hiskens: price takers fill the night's valley. Made data."""
    needs, base = random(4).uniform(2, 6, 10), 12 + 6 * np.cos(np.linspace(0, 2 * np.pi, 12))
    demand, wanted = tensor(base), tensor(needs)

    def cost(own, x, xi):
        return own @ (demand + x["cars"].sum(0)) + 0.01 * own.square().sum(1)

    def build():
        cars = vi.Population(cost, vi.Box(0, 1), count=10, shape=12, price_taking=True)
        return vi.Game(
            {"cars": cars},
            shared=lambda x: x["cars"].sum(0) - 6,
            shared_equal=lambda x: x["cars"].sum(1) - wanted,
        )

    def solve():
        by_car, by_hour = margins(10, 12)
        region = Region(120, by_hour, 6, lower=0, upper=1, A_eq=by_car, b_eq=needs)
        return affine_solutions(by_hour.T @ by_hour + 0.02 * np.eye(120), base @ by_hour, region)

    return build, solve, {"cars": (10, 12)}
