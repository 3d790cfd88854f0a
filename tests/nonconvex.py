"""Random non-convex games, and their best responses on a grid, found without torchvi's search."""

import numpy as np
import torch

import torchvi as vi

FEATURES = ("humps", "wave", "concave kink", "convex kink", "fee", "discount", "capped", "product")


class RandomGame:
    """Two or three players with one to three variables each, on boxes, in random units.

    A cost is a convex quadratic that the rivals' mean decision shifts, and one to three `FEATURES`.
    """

    def __init__(self, seed):
        self._random = random = np.random.RandomState(seed)
        names = "abc"[: random.randint(2, 4)]
        self.sizes = {name: random.randint(1, 4) for name in names}
        self.units = {name: 10.0 ** random.randint(-2, 4) for name in names}
        self._terms = {name: self._draw_terms(size) for name, size in self.sizes.items()}
        self._scales = {name: 10.0 ** random.randint(-2, 4) for name in names}

    def _draw_terms(self, size):
        random = self._random

        def uniform(low, high, *shape):
            return torch.tensor(random.uniform(low, high, shape))

        root = uniform(-1, 1, size, size)
        hessian = root @ root.T + uniform(0.2, 2) * torch.eye(size, dtype=torch.float64)
        aim, pull = uniform(0, 1, size), uniform(-1.5, 1.5, size)

        def quadratic(u, rivals):
            return (((u - aim) @ hessian) * (u - aim)).sum(-1) + rivals * (u @ pull)

        def feature(kind):
            height, place, normal = (
                uniform(0.05, 0.6),
                uniform(0.1, 0.9, size),
                uniform(-1, 1, size),
            )
            entry, width, lean = random.randint(size), uniform(0.05, 0.3), uniform(-0.5, 0.5)
            centres, depths = uniform(0, 1, 3, size), uniform(-1, 0.5, 3)

            def plane(u, rivals):
                return (u - place) @ normal + lean * (rivals - 0.5)

            def humps(u, rivals):
                distances = (u[..., None, :] - centres).square().sum(-1)
                return (depths * (-distances / (2 * width**2)).exp()).sum(-1)

            return {
                "humps": humps,
                "wave": lambda u, r: height / 2 * (plane(u, r) * 2 / width).sin(),
                "concave kink": lambda u, r: -3 * height * plane(u, r).abs(),
                "convex kink": lambda u, r: 3 * height * plane(u, r).relu(),
                "fee": lambda u, r: torch.where(u > 0, height * place, 0.0).sum(-1),
                "discount": lambda u, r: -height * (u[..., entry] >= place[entry]),
                "capped": lambda u, r: plane(u, r).clamp(-width, width) * 4 * u[..., entry],
                "product": lambda u, r: -6 * height * u[..., entry] * u[..., entry - 1],
            }[kind]

        kinds = random.choice(FEATURES, random.randint(1, 4), replace=False)
        return [quadratic, *map(feature, kinds)]

    def cost(self, name, own, x):
        """`own` may have leading axes."""
        others = [x[other].mean() / self.units[other] for other in self.sizes if other != name]
        rivals = sum(others) / len(others)
        u = own / self.units[name]
        return self._scales[name] * sum(term(u, rivals) for term in self._terms[name])

    def build(self):
        def player(name):
            domain = vi.Box(0, self.units[name])
            return vi.Player(
                lambda x, xi: self.cost(name, x[name], x), domain, shape=self.sizes[name]
            )

        return vi.Game({name: player(name) for name in self.sizes})

    def least_cost(self, name, x):
        """On a grid of up to 100,000 points, and on ever finer ones around its best minima."""
        size, unit = self.sizes[name], self.units[name]
        count = {1: 20_001, 2: 301, 3: 47}[size]
        costs, points = self._on_grid(name, x, torch.full((size,), unit / 2), unit / 2, count)
        pool = getattr(torch.nn.functional, f"max_pool{size}d")
        is_minimum = -pool(-costs.view(1, 1, *[count] * size), 3, 1, 1).flatten() == costs
        least = costs.min()
        for centre in points[is_minimum][costs[is_minimum].argsort()[:6]]:
            for level in range(9):
                near, around = self._on_grid(name, x, centre, 2 * unit / count / 3**level, 13)
                centre, least = around[near.argmin()], least.minimum(near.min())
        return least

    def _on_grid(self, name, x, centre, reach, count):
        line = torch.linspace(-1, 1, count, dtype=torch.float64)
        offsets = torch.cartesian_prod(*[line] * len(centre)).view(-1, len(centre))
        points = (centre + reach * offsets).clamp(0, self.units[name])
        return self.cost(name, points, x), points

    def gains(self, x):
        return {n: float(self.cost(n, x[n], x) - self.least_cost(n, x)) for n in self.sizes}

    def is_equilibrium(self, x, share=1e-4):
        """Whether no player gains more than this share of its cost, or than rounding."""
        return all(
            gain <= share * abs(self.cost(name, x[name], x)) + 1e-13 * self._scales[name]
            for name, gain in self.gains(x).items()
        )
