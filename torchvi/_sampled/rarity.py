"""Samples that show too little of the noise for a standard error to mean anything.

A standard error comes from the sample's own spread. So it is zero if all draws are alike, and
itself uncertain by 1/(2√k) if an event was seen k times. Draws are (count, runs, ...), and a
*component* is one entry of one of the noise's tensors.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution

from .._mcp.mcp import MCP
from .._mcp.scenario import gathered
from .._noise.draws import Draws, length, swapped, take
from .._noise.nested import leaves
from .._noise.scenarios import Scenarios
from .._runtime.vectors import inf_norm
from .problem import Problem


@dataclass(frozen=True)
class RaritySettings:
    # An event is rare if fewer than so many draws show it, and under this share of them.
    few: int = 5
    share: float = 0.02
    # Most noise shows its spread in so many draws, which spares a pass over the rest.
    first: int = 64
    # From so many draws on, a variance under this share of the true one has missed an event.
    many: int = 200
    variance: float = 0.05
    # That is looked into for tables of up to so many numbers, as it takes a pass over them.
    table: int = 2**20
    # Two maps or outcomes are the same if they differ by at most so many roundings.
    roundings: float = 64.0


SETTINGS = RaritySettings()


class _Part(NamedTuple):
    """One of the noise's tensors."""

    name: str
    draws: Tensor  # (count, runs, components)
    noise: Any  # a distribution, a table, a function or data
    place: int  # among the tensors of that

    def variance(self) -> Tensor:
        """Of the noise itself, by component. It is NaN where it is not known."""
        return _variance(self.noise, self.place).to(self.draws.device, torch.float32)

    def events(self) -> Tensor:
        """How many draws differ from the usual value, (runs, components). Exact only if few."""
        first = self.draws[: SETTINGS.first]
        usual = first.to(torch.uint8 if first.dtype == torch.bool else first.dtype).median(0).values
        counts = (first != usual).sum(0)
        return counts if (counts >= SETTINGS.few).all() else (self.draws != usual).sum(0)

    def is_rare(self, events: Tensor) -> Tensor:
        return events < min(SETTINGS.few, SETTINGS.share * len(self.draws))

    def varies(self) -> Tensor:
        return self.variance() > 0

    def label(self, component: int) -> str:
        return f"entry {component} of " * (self.draws.shape[-1] > 1) + self.name


def _parts(problem: Problem, draws: Draws) -> Iterator[_Part]:
    if problem.game.noise is None or not length(draws):
        return
    caller = problem.oracle.caller
    example = problem.tree.table if problem.tree else caller.xi((*caller.data, *draws))
    sources = _sources(problem.game.noise, example)
    for (name, noise, place), leaf in zip(sources, draws, strict=False):
        if leaf.numel() and not leaf.is_complex():
            yield _Part(name, leaf.reshape(*leaf.shape[:2], -1), noise, place)


def _sources(noise: Any, example: Any, path: str = "") -> Iterator[tuple[str, Any, int]]:
    """For each tensor of a sample, its name, the noise that draws it, and its place in that."""
    if isinstance(noise, Mapping):
        for key, part in noise.items():
            yield from _sources(part, example[key], f"{path}[{key!r}]")
        return
    keys = [f"[{key!r}]" for key in example] if isinstance(example, Mapping) else []
    count = len(leaves(example))
    for place in range(count):
        key = keys[place] if len(keys) == count else f"[{place}]" * (count > 1)
        yield f"xi{path}{key}", noise, place


def _variance(noise: Any, place: int) -> Tensor:
    if isinstance(noise, Scenarios):
        column = leaves(noise.data)[place].detach().cpu()
        weights = torch.ones(len(column), device="cpu") if noise.weights is None else noise.weights
        return _weighted_variance(column.reshape(len(column), -1), weights.cpu()[:, None])
    if isinstance(noise, Categorical):
        probabilities = noise.probs.cpu().reshape(-1, noise.probs.shape[-1]).T
        outcomes = torch.arange(len(probabilities), device="cpu")
        return _weighted_variance(outcomes[:, None], probabilities)
    try:
        if isinstance(noise, Distribution):
            return noise.variance.detach().cpu().flatten()
    except NotImplementedError:
        pass
    return torch.tensor([math.nan], device="cpu")


def _weighted_variance(values: Tensor, weights: Tensor) -> Tensor:
    """Along the first axis. It is exactly zero for a constant."""
    weights = weights.detach().double()
    weights = weights / weights.sum(0)
    values = values.double() - values[weights[:, 0].argmax()].double()
    return (weights * (values - (weights * values).sum(0)).square()).sum(0)


def drawn_scenarios(problem: Problem) -> Draws:
    """Those of a game with recourse or risk, unless its noise is summed exactly."""
    is_drawn = problem.tree is not None and problem.tree.is_drawn
    return swapped(leaves(problem.cases["table"])) if is_drawn else ()


def is_unseen(problem: Problem, draws: Draws) -> Tensor:
    """The runs in which a tensor of the noise is the same in all draws, though it does vary."""
    found = torch.zeros((1, 1), dtype=torch.bool, device=problem.like.device)
    for part in _parts(problem, draws):
        is_alike = (part.events() == 0).all(-1, keepdim=True)
        if is_alike.any() and part.varies().any():
            found = found | is_alike
    return found


def wants_more(problem: Problem, draws: Draws) -> bool:
    """Whether a component that does vary has done so in too few draws."""
    for part in _parts(problem, draws):
        events = part.events()
        is_rare = part.is_rare(events)
        if is_rare.any() and (is_rare & ((events > 0) | part.varies())).any():
            return True
    return False


def unseen_advice(count: int, remedy: str) -> str:
    return (
        f"A part of the noise was the same in all {count:,} draws that are kept, though it does "
        f"vary, so no standard error is known. {remedy}"
    )


def sample_warnings(
    problem: Problem, mcp: MCP | None, x: Tensor, draws: Draws, remedy: str, *, pooled: bool
) -> list[str]:
    """Of the first thing that the drawn scenarios, or else the `draws`, may have missed.

    The runs' draws are `pooled` if their standard errors come from all of them.
    """
    sample = drawn_scenarios(problem) or draws
    count = length(sample)
    if pooled:
        sample = tuple(leaf.flatten(0, 1)[:, None] for leaf in sample)
    parts = list(_parts(problem, sample))
    seen = next(filter(None, map(_missed, parts)), "")
    # Draws that differ can still give one game, as when only a far tail enters the costs.
    is_one_game = False
    if parts and count >= SETTINGS.first and not problem.game.batched:
        if problem.tree is None:
            is_one_game = _gives_one_map(problem, x, draws)
        elif mcp is not None:
            is_one_game = _gives_one_outcome(problem, mcp, problem.space.gather(x))
    if is_one_game and not seen and any(part.events().any() for part in parts):
        seen = f"In all {count:,} draws, the noise made no difference to the players' choices."
    if not seen:
        return []
    missing = "A rare event may be missing from the answer and from its standard errors."
    return [f"{seen} {missing} {remedy}"]


def _missed(part: _Part) -> str:
    count = len(part.draws)
    events = part.events()
    rows = len(part.noise) if isinstance(part.noise, Scenarios) else 0
    if rows * events.shape[-1] > SETTINGS.table and not part.is_rare(events).any():
        return ""
    variance = part.variance()
    is_rare = part.is_rare(events) & (variance != 0)
    if is_rare.any():
        run, component = is_rare.nonzero()[0].tolist()
        others = int(events[run, component])
        which = f"all but {others} of" if others else "all"
        return f"In {which} {count:,} draws, {part.label(component)} was the same."
    if count < SETTINGS.many or not variance.isfinite().any():
        return ""
    draws = part.draws if part.draws.is_floating_point() else part.draws.float()
    shares = draws.var(0) / variance.where(variance.isfinite(), torch.nan)
    is_narrow = shares < SETTINGS.variance
    if not is_narrow.any():
        return ""
    run, component = is_narrow.nonzero()[0].tolist()
    return (
        f"In {count:,} draws, {part.label(component)} showed only {shares[run, component]:.2g} of "
        "its variance."
    )


def _gives_one_map(problem: Problem, x: Tensor, draws: Draws) -> bool:
    """Whether in some run the first draw gives the map of all."""
    first = problem.oracle(x, take(draws, 0, 1))
    # Two draws nearly always differ, which spares a pass over the rest.
    for stop in (2, length(draws)):
        gap = (problem.oracle(x, take(draws, 1, stop)) - first).abs()
        differs = gap > SETTINGS.roundings * problem.eps * first.abs()
        if not problem.team.any(problem.space.inf_norm(differs.to(first)) == 0):
            return False
    return True


def _gives_one_outcome(problem: Problem, mcp: MCP, x: Tensor) -> bool:
    """Whether in some run all scenarios have the same decisions, costs and violations."""
    scenario = mcp.scenario
    caller, draws = scenario.batch(())
    is_moved = scenario.index is not None
    local = x[:, : scenario.size]
    if scenario.index is not None:
        local = gathered(x, scenario.index.to(x.device))

    def outcome(own: Tensor, *data: Tensor) -> Tensor:
        outputs = scenario.outputs(caller, own, own, *data)
        players = len(problem.game.players)
        violations = (rows.clamp(min=0) for rows in outputs[players:])
        return torch.cat([own, *outputs[:players], *violations])

    outcomes = caller.on_draws(outcome, [local], draws, moved=is_moved)
    spread = outcomes.amax(0) - outcomes.amin(0)
    return bool(
        (inf_norm(spread) <= SETTINGS.roundings * problem.eps * inf_norm(outcomes[0])).any()
    )
