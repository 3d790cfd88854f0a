"""Fit costs to observed prices under random-coefficient logit demand, and then predict a merger.

In each market, a consumer buys the product j with the largest utility

    quality_j + taste·features_j − sensitivity·price_j + Gumbel noise,

or none. Tastes and sensitivities differ between the consumers. Firms set the prices of their
products. Demand is known, and a unit cost is a linear function of the product's features and of the
market's wage, whose weights are sought.
"""

import torch

import torchvi as vi

MARKETS = 50
PRODUCTS = 20
FIRMS = 5
CONSUMERS = 50
TRUE_WEIGHTS = (0.5, 0.4, 0.2, 0.3)
PRICE_ERROR = 0.01

_random = torch.Generator().manual_seed(0)
TASTES = torch.randn(CONSUMERS, 2, generator=_random, dtype=torch.float64)
SENSITIVITIES = (0.3 * torch.randn(CONSUMERS, 1, generator=_random, dtype=torch.float64)).exp()


def markets(count=MARKETS):
    random = torch.Generator().manual_seed(1)

    def uniform(*shape):
        return torch.rand(count, *shape, generator=random, dtype=torch.float64)

    return {"quality": 1 + uniform(PRODUCTS), "features": uniform(PRODUCTS, 2), "wage": uniform(1)}


def unit_costs(xi):
    weights = xi["weights"]
    return weights[0] + xi["features"] @ weights[1:3] + weights[3] * xi["wage"]


def game(sizes):
    """The firms own so many products each, in the order of the products."""
    names = [f"firm{index}" for index in range(len(sizes))]

    def firm(index):
        mine = slice(sum(sizes[:index]), sum(sizes[: index + 1]))

        def loss(x, xi):
            prices = torch.cat([x[name] for name in names])
            appeal = (xi["quality"] + TASTES @ xi["features"].T - SENSITIVITIES * prices).exp()
            shares = (appeal[:, mine] / (1 + appeal.sum(1, keepdim=True))).mean(0)
            return -(prices - unit_costs(xi))[mine] @ shares

        return vi.Player(loss, vi.Box(0), shape=sizes[index], start=2.0)

    return vi.Game({name: firm(index) for index, name in enumerate(names)})


def prices_of(result):
    if result.status != "converged":
        raise RuntimeError(result.message)
    return torch.cat(list(result.x.values()), -1)


def fitted_weights(solver, observed):
    """By least squares. Each misfit solves all the markets, from the prices of the one before."""
    weights = torch.full((4,), 0.3, dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.LBFGS([weights], line_search_fn="strong_wolfe", tolerance_grad=1e-5)

    def misfit():
        optimizer.zero_grad()
        loss = (prices_of(solver.solve({"weights": weights})) - observed).square().mean()
        loss.backward()
        return loss

    optimizer.step(misfit)
    return weights.detach()


def main(count=MARKETS):
    each = PRODUCTS // FIRMS
    options = {"cases": markets(count), "dtype": torch.float64}
    solver = vi.Solver(game([each] * FIRMS), differentiable=True, **options)
    exact = prices_of(solver.solve({"weights": TRUE_WEIGHTS})).detach()
    errors = torch.randn(exact.shape, generator=torch.Generator().manual_seed(2), dtype=exact.dtype)
    weights = fitted_weights(solver, exact + PRICE_ERROR * errors)
    print(f"fitted weights {weights.numpy().round(3)}, true {TRUE_WEIGHTS}")

    # The fit's re-solves have left out the wide search for better responses, so it is made once.
    before = prices_of(solver.solve({"weights": weights}, search=True)).detach()
    sizes = [2 * each] + [each] * (FIRMS - 2)
    merged = game(sizes)
    start = dict(zip(merged.players, before.split(sizes, -1), strict=True))
    after = prices_of(vi.solve(merged, data={"weights": weights}, start=start, **options))
    rises = after / before - 1
    print(
        f"if the first two firms merge, their prices rise by {rises[:, : 2 * each].mean():.1%}, "
        f"and their rivals' by {rises[:, 2 * each :].mean():.1%}"
    )
    return weights, before, after


if __name__ == "__main__":
    main()
