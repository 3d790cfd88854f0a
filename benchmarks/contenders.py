"""One contender in a process of its own: python contenders.py NAME ARGUMENT...

It solves once for each line of standard input, and prints a line of JSON for each solve.
"""

import json
import re
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import peers

# What a contender measures itself, for its report.
DETAILS: dict[str, float] = {}


def paper_loop(runs: int, compiled: bool, observed: bool = False) -> peers.Solver:
    import torch

    import torchvi as vi
    from torchvi.problems import cournot

    game, folder = cournot.game(1), tempfile.TemporaryDirectory()
    options = {"steps": peers.STEPS, "runs": runs, "smoothing": vi.MCR(peers.RADIUS)}

    def run() -> np.ndarray:
        observers = {"logdir": folder.name, "progress": True} if observed else {}
        result = vi.solve(
            game, "hsa", compile=compiled, dtype=torch.float64, **options, **observers
        )
        if result.compiled != compiled:
            raise RuntimeError("the loop was not compiled")
        return result.x["firms"].numpy()

    return run


def exact_game(firms: int, nodes: int, steps: int | None = None) -> peers.Solver:
    import torch

    import torchvi as vi
    from torchvi.problems import cournot

    game = cournot.game(
        1, firms, nodes, noisy=False, unit_costs=peers.unit_costs(firms, nodes), start=0.5
    )

    def run() -> np.ndarray:
        result = vi.solve(game, tol=1e-6, steps=steps, dtype=torch.float64)
        DETAILS["error"] = result.error
        if result.status != "converged" and steps is None:
            raise RuntimeError(result.message)
        return result.x["firms"].numpy()[None]

    return run


def many_firms(firms: int, steps: int) -> peers.Solver:
    """The time between two readings leaves out the fixed work at both ends of a solve."""
    import torch
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    import torchvi as vi
    from torchvi.problems import cournot

    game, folder = cournot.game(1, firms, 10), tempfile.TemporaryDirectory()
    options = {"steps": 2 * steps, "log_every": steps, "compile": False, "dtype": torch.float64}

    def run() -> np.ndarray:
        result = vi.solve(game, "hsa", theta=0.01, logdir=folder.name, **options)
        first, second = EventAccumulator(result.logdir).Reload().Scalars("residual")
        DETAILS["per_step"] = (second.wall_time - first.wall_time) / steps
        return result.x["firms"].numpy()[None]

    return run


def heavy_game(split: str) -> peers.Solver:
    """Four players, each of whom prices a large batch of scenarios through a wide network."""
    import torch

    import torchvi as vi

    torch.manual_seed(0)
    inner, outer = torch.randn(16, 512) / 4, torch.randn(512, 512) / 512

    def player(name: str) -> vi.Player:
        def cost(x: dict[str, torch.Tensor], xi: torch.Tensor) -> torch.Tensor:
            market = (sum(x.values()) / 4 + xi) @ inner
            return (x[name] - 1).square().sum() / 2 + (market.tanh() @ outer).tanh().mean()

        return vi.Player(cost, vi.Box(-2, 2), shape=16)

    noise = torch.distributions.Normal(torch.zeros(16), 1.0)
    game = vi.Game({name: player(name) for name in "abcd"}, noise=noise)
    options = {"samples": 50_000, "batch": 512, "runs": 2, "split": split, "compile": False}
    return lambda: torch.stack(list(vi.solve(game, "hsa", **options).x.values()), 1).numpy()


def market(kind: str, days: int | str, level: float = 0.9, weight: float = 0.5) -> peers.Solver:
    """`days` may be a folder of hourly data."""
    import torch

    import torchvi as vi
    from torchvi.problems import capacity_market

    noise = {"grid" if isinstance(days, str) else "days": days}
    game = capacity_market.game(kind, level=level, weight=weight, **noise)

    def run() -> np.ndarray:
        result = vi.solve(game, dtype=torch.float64)
        if result.status != "converged":
            raise RuntimeError(result.message)
        return np.array([[[result.x[name]["capacity"].item() for name in capacity_market.PLANTS]]])

    return run


def market_peer(name: str, days: int) -> peers.Solver:
    """Its time is its own, without the making of the matrices."""
    import market_peers

    solver = getattr(market_peers, name)(days)

    def run() -> np.ndarray:
        capacities, DETAILS["seconds"] = solver()
        return capacities[None, None]

    return run


def model(name: str) -> peers.Solver:
    """The peer runs after the first solve, and its time and memory are not counted in that."""
    import cvxpy  # noqa: F401  (so that the peer's time leaves out its import)
    import torch

    import torchvi as vi

    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    from models import MODELS

    torch.set_default_dtype(torch.float64)
    game, peer = MODELS[name]()

    def run() -> np.ndarray:
        began = time.perf_counter()
        result = vi.solve(game)
        DETAILS.update(seconds=time.perf_counter() - began, steps=result.steps)
        if result.status != "converged":
            raise RuntimeError(result.message)
        if "peer" not in DETAILS:
            DETAILS["megabytes"] = peak_megabytes()
            began = time.perf_counter()
            error = peer()
            DETAILS.update(peer=time.perf_counter() - began, error=error(result))
        return np.zeros((1, 1, 1))

    return run


def small_game(name: str) -> peers.Solver:
    import torch

    import torchvi as vi

    def firm(own: str) -> vi.Player:
        unit_cost = 1 + int(own) / 50
        return vi.Player(lambda x, xi: (unit_cost - 100 + sum(x.values())) * x[own], vi.Box(0))

    def steering(own: str, aim: float) -> vi.Player:
        def cost(x: dict[str, torch.Tensor], xi: None) -> Any:
            state, total = 1.0, 0.0
            for period in range(100):
                state = 0.9 * state + x["a"][period] + x["b"][period]
                total = total + (state - aim) ** 2 + x[own][period] ** 2
            return total

        return vi.Player(cost, vi.Box(-1, 1), shape=100)

    players = {
        "duopoly": {own: firm(own) for own in "01"},
        "50 named players": {str(index): firm(str(index)) for index in range(50)},
        "a loop of 100 periods": {"a": steering("a", 1.0), "b": steering("b", 0.0)},
    }
    game = vi.Game(players[name])

    def run() -> np.ndarray:
        result = vi.solve(game, dtype=torch.float64)
        if result.status != "converged":
            raise RuntimeError(result.message)
        return np.stack(list(result.x.values())).reshape(1, 1, -1)

    return run


CONTENDERS: dict[str, Callable[..., peers.Solver]] = {
    function.__name__: function
    for function in (
        *(paper_loop, exact_game, many_firms, heavy_game, market, market_peer, model, small_game),
        *(peers.with_jax, peers.with_torch, peers.with_numba, peers.with_nashopt),
    )
}


def peak_megabytes() -> float:
    """From Linux's own count, since getrusage would include the parent's peak."""
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return int(found[1]) * 1024 / 1e6 if found else float("nan")


def main(name: str, *arguments: Any) -> None:
    solver = CONTENDERS[name](*map(json.loads, arguments))
    for _ in sys.stdin:
        began = time.perf_counter()
        x = solver()
        seconds = time.perf_counter() - began
        totals = x.sum(1, dtype=np.float64)
        report = {
            "seconds": seconds,
            "megabytes": peak_megabytes(),
            **DETAILS,
            "answer": totals.mean(0).tolist(),
            "stderr": (totals.std(0) / len(x) ** 0.5).tolist(),
        }
        print(f"\n{json.dumps(report)}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
