"""Cars cross a junction without signals, and plan anew in each period over a receding horizon.

    python -m torchvi.problems.crossing --cars 4

A car's state is its place (x, y), its heading and its speed. It chooses an acceleration and a rate
of turn for each period, to keep to its lane and its speed. All the cars must stay apart, which is
not convex: each order in which they could pass is an equilibrium of its own.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchvi as vi

PERIOD = 0.2
SPEED = 2.0
GAP = 1.5
MOST_CONTROL = 2.0
LANE_WEIGHT = 0.3
# The directions in which the cars drive, before each is turned a little.
HEADINGS = (0.0, 1.5, 3.2, 4.6)


def first_state(cars: int = 3, seed: int = 0) -> Tensor:
    """(cars, 4), in float64. Driving straight on, all would meet in the middle."""
    if not 2 <= cars <= len(HEADINGS):
        raise ValueError(f"cars must be from 2 to {len(HEADINGS)}, got {cars!r}")
    random = np.random.default_rng(seed)
    heading = np.array(HEADINGS[:cars]) + random.uniform(-0.1, 0.1, cars)
    away = random.uniform(5.8, 6.5, cars)
    columns = [-away * np.cos(heading), -away * np.sin(heading), heading, np.full(cars, SPEED)]
    return torch.tensor(np.stack(columns, 1))


def drive(state: Tensor, controls: Tensor) -> Tensor:
    """The states (..., horizon, 4) that follow from the controls (..., horizon, 2)."""
    speed = state[..., 3, None] + PERIOD * controls[..., 0].cumsum(-1)
    heading = state[..., 2, None] + PERIOD * controls[..., 1].cumsum(-1)
    x = state[..., 0, None] + PERIOD * (speed * heading.cos()).cumsum(-1)
    y = state[..., 1, None] + PERIOD * (speed * heading.sin()).cumsum(-1)
    return torch.stack([x, y, heading, speed], -1)


def game(cars: int = 3, horizon: int = 25, seed: int = 0, states: bool = False) -> vi.Game:
    """Its data are the cars' present states, and without data, `first_state(cars, seed)`.

    With `states`, each car's path is a variable too, and its dynamics are equalities.
    """
    first = first_state(cars, seed)
    at_first = vi.Constant(first)
    names = [f"car{index}" for index in range(cars)]
    one, other = (pairs.tolist() for pairs in torch.triu_indices(cars, cars, 1))

    def present(state: Tensor | None, like: Tensor) -> Tensor:
        return at_first.like(like) if state is None else state

    def car(index: int) -> vi.Player:
        name = names[index]
        lane = float(first[index, 2])

        def cost(x: Any, state: Tensor | None) -> Tensor:
            controls = x[name]["controls"]
            path = x[name]["path"] if states else drive(present(state, controls)[index], controls)
            aside = path[:, 0] * np.sin(lane) - path[:, 1] * np.cos(lane)
            straying = LANE_WEIGHT * aside.square() + (path[:, 3] - SPEED).square()
            return straying.sum() + controls.square().sum()

        def dynamics(x: Any, state: Tensor | None) -> Tensor:
            path = x[name]["path"]
            before = torch.cat([present(state, path)[index][None], path[:-1]])
            return path - drive(before, x[name]["controls"][:, None])[:, 0]

        own = {"controls": vi.Variable(vi.Box(-MOST_CONTROL, MOST_CONTROL), shape=(horizon, 2))}
        if not states:
            return vi.Player(cost, own)
        straight_on = drive(first[index], first.new_zeros(horizon, 2))
        own["path"] = vi.Variable(shape=(horizon, 4), start=straight_on.tolist())
        return vi.Player(cost, own, constraints={"dynamics": vi.Constraint(dynamics, equal=True)})

    def overlap(x: Any, state: Tensor | None) -> Tensor:
        paths = torch.stack([x[name]["path" if states else "controls"] for name in names])
        paths = paths if states else drive(present(state, paths), paths)
        places = paths[..., :2]
        return GAP**2 - (places[one] - places[other]).square().sum(-1)

    players = {name: car(index) for index, name in enumerate(names)}
    return vi.Game(players, constraints={"apart": overlap})


def one_period_on(state: Tensor, result: vi.Result) -> tuple[Tensor, dict[str, Any]]:
    """The state after the plan's first period, and the rest of the plan as the next start."""
    controls = torch.stack([own["controls"] for own in result.x.values()])
    state = drive(state, controls)[:, 0]
    rest = torch.cat([controls[:, 1:], controls[:, -1:]], 1)
    parts = {"controls": rest, "path": drive(state, rest)}
    start = {
        name: {key: parts[key][index] for key in own}
        for index, (name, own) in enumerate(result.x.items())
    }
    return state, start


def receding(solver: vi.Solver, state: Tensor, periods: int) -> Iterator[tuple[Tensor, vi.Result]]:
    """Each period's state, and the plan that is made in it."""
    start = None
    for _ in range(periods):
        result = solver.solve(state, start=start)
        yield state, result
        state, start = one_period_on(state, result)


def draw(states: Tensor, path: Path) -> None:
    """`states` are (periods, cars, 4)."""
    from matplotlib.figure import Figure
    from matplotlib.patches import Circle

    figure = Figure(figsize=(9, 4), layout="constrained")
    junction, speeds = figure.subplots(1, 2)
    gaps = torch.stack([torch.pdist(each[:, :2]).min() for each in states])
    closest = int(gaps.argmin())
    seconds = PERIOD * torch.arange(len(states))
    for index, own in enumerate(states.unbind(1)):
        colour = f"C{index}"
        junction.plot(own[:, 0], own[:, 1], ".-", color=colour, markersize=4)
        junction.annotate(f"car{index}", own[0, :2].tolist(), (4, 4), textcoords="offset points")
        centre = float(own[closest, 0]), float(own[closest, 1])
        junction.add_patch(Circle(centre, GAP / 2, color=colour, alpha=0.3))
        speeds.plot(seconds, own[:, 3], color=colour, label=f"car{index}")
    junction.set(title=f"Paths, and the cars after {seconds[closest]:.1f} s", aspect="equal")
    speeds.set(title="Speeds", xlabel="seconds")
    speeds.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=(__doc__ or "").partition("\n")[0])
    parser.add_argument("--cars", type=int, choices=range(2, len(HEADINGS) + 1), default=3)
    parser.add_argument("--horizon", type=int, default=25, help="the periods of a plan")
    parser.add_argument("--periods", type=int, default=32, help="the periods to drive")
    parser.add_argument("--seed", type=int, default=0, help="of the cars' first states")
    parser.add_argument("--states", action="store_true", help="make the paths variables too")
    parser.add_argument("--figure", type=Path, default=Path("runs/crossing.png"))
    options = parser.parse_args(arguments)
    crossing = game(options.cars, options.horizon, options.seed, options.states)
    solver = vi.Solver(crossing, dtype=torch.float64)
    states = []
    for state, result in receding(solver, first_state(options.cars, options.seed), options.periods):
        states.append(state)
        gap = float(torch.pdist(state[:, :2]).min())
        cost = float(sum(result.costs.values()))
        print(f"period {len(states):3}: {result.status}, least gap {gap:5.2f}, cost {cost:7.3f}")
    draw(torch.stack(states), options.figure)
    print(f"drawn in {options.figure}")


if __name__ == "__main__":
    main()
