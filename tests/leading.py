"""Small games with leaders whose answers are known in closed form, and bimatrix games."""

from itertools import combinations, product

import numpy as np
import torch

import torchvi as vi

RIVALS = [20.0, 35.0, 60.0]


def offer(noise=None):
    """A unit of 100 MW at a cost of 10 offers a quantity against 40 MW each of the `RIVALS`."""
    output = vi.Variable(vi.Box(0, 40), observes=None if noise is None else "all")
    unit = vi.Player(lambda x, xi: (10 - x.duals["balance"]) * x["unit"], vi.Box(0, 100))
    rivals = vi.Population(lambda own, x, xi: torch.tensor(RIVALS) * own, output, count=3)

    def shortfall(x, xi):
        return (110 if xi is None else xi) - x["unit"] - x["rivals"].sum()

    return vi.Game(
        {"unit": unit, "rivals": rivals},
        noise=noise,
        constraints={"balance": vi.Constraint(shortfall, equal=True)},
        leaders=["unit"],
    )


def stackelberg(leaders=1, followers=1, noise=None, observes=None, risk=None):
    """Firms at a cost of 10 sell at the price a − total, where a is 100 or the noise.

    Each of m leaders sells (E[a] − 10)/(m + 1), and each of n followers 1/(n + 1) of the rest.
    """

    def firm(name, **options):
        def cost(x, xi):
            return (10 - (100 if xi is None else xi) + sum(x.values())) * x[name]

        quantity = vi.Variable(vi.Box(0), observes=options.pop("observes", None))
        return vi.Player(cost, quantity, **options)

    first = {f"l{i}": firm(f"l{i}", risk=risk) for i in range(leaders)}
    second = {f"f{i}": firm(f"f{i}", observes=observes) for i in range(followers)}
    return vi.Game(first | second, noise=noise, leaders=list(first))


def bimatrix(a, b):
    """Each player mixes its actions, and is paid its entry of `a` or `b`."""
    row = vi.Player(lambda x, xi: -x["row"] @ a @ x["column"], vi.Simplex(), shape=a.shape[0])
    column = vi.Player(lambda x, xi: -x["row"] @ b @ x["column"], vi.Simplex(), shape=a.shape[1])
    return vi.Game({"row": row, "column": column})


def random_bimatrix(seed, size=4):
    return torch.randn(2, size, size, generator=torch.Generator().manual_seed(seed)).double()


def by_supports(a, b):
    """All the equilibria of a square game without ties, each as one vector."""
    a, b = a.numpy(), b.numpy()
    size = len(a)

    def mixture(payoffs, own, other):
        """The one on `other` that leaves the actions `own` tied for the best, or None."""
        count = len(own)
        ties = np.c_[payoffs[np.ix_(own, other)], -np.ones(count)]
        *weights, value = np.linalg.solve(
            np.r_[ties, [[1.0] * count + [0.0]]], np.eye(count + 1)[-1]
        )
        mixed = np.zeros(size)
        mixed[list(other)] = weights
        return mixed if (mixed >= 0).all() and (payoffs @ mixed <= value + 1e-12).all() else None

    found = []
    for count in range(1, size + 1):
        for rows, columns in product(combinations(range(size), count), repeat=2):
            pair = mixture(b.T, columns, rows), mixture(a, rows, columns)
            found += [np.concatenate(pair)] if all(each is not None for each in pair) else []
    return found


def matches(results, expected):
    """How many of the `expected` vectors are among the results."""
    points = [torch.cat(list(result.x.values())).numpy() for result in results]
    return sum(any(np.abs(point - each).max() < 1e-6 for point in points) for each in expected)
