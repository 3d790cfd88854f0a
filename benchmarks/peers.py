"""The paper's Cournot game, setting 1, under HSA and MCR, written by hand for each peer.

Every function returns the final points as an array (runs, firms, 2·nodes). All project exactly, by
trying each breakpoint of the firm's balance constraint.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

FIRMS, NODES, STEPS = 5, 3, 4000
THETA, RADIUS, ETA, SIGMA = 1.0, 0.1, 0.1, 1.1
LOW = np.array([[1.0, 1.0, 1.0], [0.04, 0.04, 0.04]])
HIGH = np.array([[1.5, 2.0, 2.5], [0.05, 0.05, 0.05]])
UPPER = np.array([1.0, 1.0, 1.0, 3.0, 3.0, 3.0])
SIGN = np.array([1.0, 1.0, 1.0, -1.0, -1.0, -1.0])
Solver = Callable[[], np.ndarray]


def _project(xp: Any, z: Any, upper: Any, sign: Any) -> Any:
    """For jax.numpy and torch alike. The balance falls as the multiplier grows."""
    breaks = xp.concatenate([z * sign, (z - upper) * sign], axis=-1)
    trials = xp.minimum((z[..., None, :] - breaks[..., None] * sign).clip(min=0), upper)
    balance = (trials * sign).sum(-1)
    above, below = balance >= 0, balance <= 0
    left, right = (
        xp.amax(xp.where(above, breaks, -1e30), -1),
        xp.amin(xp.where(below, breaks, 1e30), -1),
    )
    high, low = (
        xp.amin(xp.where(above, balance, 1e30), -1),
        xp.amax(xp.where(below, balance, -1e30), -1),
    )
    multiplier = left + (right - left) * high / (high - low).clip(min=1e-300)
    return xp.minimum((z - multiplier[..., None] * sign).clip(min=0), upper)


def _total_cost(own: Any, others: Any, xi: Any) -> Any:
    sales, rivals = own[..., NODES:], others[..., NODES:]
    total = (sales + rivals.sum(-2)[..., None, :] - rivals).clip(min=0)
    price = xi[..., :1, :] - xi[..., 1:, :] * total**SIGMA
    return (own[..., :NODES] - price * sales).sum()


def with_jax(runs: int) -> Solver:
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)

    def step(x: Any, inputs: Any) -> tuple[Any, None]:
        k, key = inputs
        noise_key, shift_key = jax.random.split(key)
        xi = LOW + (HIGH - LOW) * jax.random.uniform(noise_key, (runs, 2, NODES))
        # Float32 bits for the perturbation, as torchvi draws them.
        y = x + RADIUS * jax.random.uniform(shift_key, x.shape, jnp.float32, -1, 1)
        value = jax.grad(_total_cost)(y, y, xi) + ETA * y
        return _project(jnp, x - THETA / k * value, UPPER, SIGN), None

    @jax.jit
    def run(key: Any) -> Any:
        inputs = jnp.arange(1.0, STEPS + 1), jax.random.split(key, STEPS)
        return jax.lax.scan(step, jnp.zeros((runs, FIRMS, 2 * NODES)), inputs)[0]

    return lambda: np.asarray(run(jax.random.key(0)))


def with_torch(runs: int) -> Solver:
    import torch

    low, high, upper, sign = map(torch.from_numpy, (LOW, HIGH, UPPER, SIGN))

    def run() -> np.ndarray:
        torch.manual_seed(0)
        x = torch.zeros(runs, FIRMS, 2 * NODES, dtype=torch.float64)
        for k in range(1, STEPS + 1):
            xi = low + (high - low) * torch.rand(runs, 2, NODES, dtype=torch.float64)
            y = x + torch.empty_like(x).uniform_(-RADIUS, RADIUS)
            own = y.clone().requires_grad_()
            (gradient,) = torch.autograd.grad(_total_cost(own, y, xi), own)
            x = _project(torch, x - THETA / k * (gradient + ETA * y), upper, sign)
        return x.numpy()

    return run


def with_numba(runs: int) -> Solver:
    """The floor: a scalar loop on one core, with the gradient derived by hand."""
    import numba

    @numba.njit(fastmath=True)
    def project(z: np.ndarray, out: np.ndarray) -> None:
        left, right, high, low = -1e30, 1e30, 1e30, -1e30
        for index in range(4 * NODES):
            j = index // 2
            point, balance = (z[j] - index % 2 * UPPER[j]) * SIGN[j], 0.0
            for m in range(2 * NODES):
                balance += SIGN[m] * min(max(z[m] - point * SIGN[m], 0.0), UPPER[m])
            if balance >= 0:
                left, high = max(left, point), min(high, balance)
            if balance <= 0:
                right, low = min(right, point), max(low, balance)
        multiplier = left + (right - left) * high / max(high - low, 1e-300)
        for m in range(2 * NODES):
            out[m] = min(max(z[m] - multiplier * SIGN[m], 0.0), UPPER[m])

    @numba.njit(fastmath=True)
    def run() -> np.ndarray:
        np.random.seed(0)
        points = np.zeros((runs, FIRMS, 2 * NODES))
        y, z = np.empty((FIRMS, 2 * NODES)), np.empty((FIRMS, 2 * NODES))
        for x in points:
            for k in range(1, STEPS + 1):
                for i in range(FIRMS):
                    for m in range(2 * NODES):
                        y[i, m] = x[i, m] + RADIUS * (2 * np.random.random() - 1)
                for j in range(NODES):
                    a = LOW[0, j] + (HIGH[0, j] - LOW[0, j]) * np.random.random()
                    b = LOW[1, j] + (HIGH[1, j] - LOW[1, j]) * np.random.random()
                    total, s = 0.0, NODES + j
                    for i in range(FIRMS):
                        total += y[i, s]
                    slope = b * max(total, 0.0) ** (SIGMA - 1)
                    for i in range(FIRMS):
                        marginal = slope * (total + SIGMA * y[i, s]) - a
                        z[i, j] = x[i, j] - THETA / k * (1 + ETA * y[i, j])
                        z[i, s] = x[i, s] - THETA / k * (marginal + ETA * y[i, s])
                for i in range(FIRMS):
                    project(z[i], x[i])
        return points

    return run


def unit_costs(firms: int, nodes: int) -> np.ndarray:
    """Those of the benchmark game, which has no noise."""
    return 0.3 + 0.1 * (np.add.outer(np.arange(firms), np.arange(nodes)) % 5)


def with_nashopt(firms: int, nodes: int) -> Solver:
    """The benchmark game under NashOpt's default solver."""
    import jax.numpy as jnp
    from nashopt import GNEP

    costs, a = unit_costs(firms, nodes), 1.25 + 0.25 * (np.arange(nodes) % 3)

    def cost_of(i: int) -> Callable[[Any], Any]:
        def cost(flat: Any) -> Any:
            x = flat.reshape(firms, 2 * nodes)
            price = a - 0.045 * jnp.maximum(x[:, nodes:].sum(0), 1e-12) ** SIGMA
            return costs[i] @ x[i, :nodes] - price @ x[i, nodes:] + ETA / 2 * x[i] @ x[i]

        return cost

    def run() -> np.ndarray:
        size = 2 * nodes * firms
        game = GNEP(
            [2 * nodes] * firms,
            f=[cost_of(i) for i in range(firms)],
            lb=np.zeros(size),
            ub=np.tile(np.repeat([1.0, 3.0], nodes), firms),
            Aeq=np.kron(np.eye(firms), np.repeat([1.0, -1.0], nodes)),
            beq=np.zeros(firms),
            variational=True,
        )
        return np.asarray(game.solve(np.full(size, 0.5), verbose=0).x).reshape(1, firms, -1)

    return run
