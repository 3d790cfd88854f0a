"""Chooses how a game is solved: on samples of its noise, or as a sum over scenarios."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from .._graph.kinks import KINKED_FUNCTIONS
from .._mcp.constraints import NamedConstraint, constraints_of
from .._mcp.examiner import Examiner
from .._mcp.formulation import Formulation
from .._mcp.points import packed_point
from .._mcp.tree import Nodes, ScenarioTree, nodes_of
from .._model.batching import by_batch
from .._model.decisions import Decisions, NoPrices
from .._model.game import Game
from .._model.prices import listening, with_holder
from .._model.recorder import Recorder
from .._model.risk import Worst
from .._model.variables import Variable
from .._noise.identifiers import placed_unless
from .._noise.nested import leaves, mapped, merged
from .._noise.scenarios import Scenarios
from .._noise.smoothing import Smoothing
from .._noise.source import parts_of_noise
from .._runtime.team import Team
from . import fitting, listing
from .problem import Problem
from .remedies import obstacles_to_summing
from .unrounded import blurred_columns, with_most_kept


@dataclass(frozen=True)
class FormSettings:
    # The scenarios that are drawn for recourse or risk, unless samples= says otherwise.
    drawn: int = 1000
    # A game that could be sampled instead is summed up to so many intermediate numbers. Kinks cost
    # more, as each becomes an unknown.
    summed: int = 2**25
    summed_if_kinked: int = 2**22
    # A game that cannot be sampled takes so many combinations of independent `Scenarios`.
    combinations: int = 100_000
    # Drawn scenarios must share each observation at least so often on average.
    sharing: int = 5
    # The samples that are drawn to try the constraints.
    examined: int = 4


SETTINGS = FormSettings()


@dataclass(frozen=True)
class Request:
    """What a solve's arguments ask of its problem."""

    runs: int = 1  # in all, with the cases
    seed: int = 0
    smoothing: Smoothing | None = None
    start: Mapping[str, Any] = field(default_factory=dict)
    team: Team = field(default_factory=Team)
    batch: int | None = None
    by_values: bool = False
    cases: Any = None  # nested tensors, whose first axis is the cases
    method: str = "auto"
    samples: int | None = None
    may_sum: bool = True  # a resumed run that began by sampling goes on so
    table: Any = None  # scenarios that were drawn before, (runs, samples, ...)
    # Where `formulate` notes the columns of data that keep their dtype.
    unrounded: list[Tensor] = field(default_factory=list)

    @property
    def case_count(self) -> int:
        return 1 if self.cases is None else len(leaves(self.cases)[0])

    @property
    def runs_of_a_rank(self) -> int:
        return math.ceil(self.runs / self.team.ways("runs"))

    def placed(self, column: Tensor, like: Tensor) -> Tensor:
        return placed_unless(column, like, self.unrounded)

    def each_runs_case(self, like: Tensor) -> Any:
        copies = self.runs // self.case_count
        return mapped(lambda leaf: torch.cat([self.placed(leaf, like)] * copies), self.cases)

    def problem(
        self,
        game: Game,
        like: Tensor,
        formulation: Formulation | None = None,
        recorder: Recorder | None = None,
    ) -> Problem:
        cases = mapped(Tensor.detach, self.each_runs_case(like))
        tree = formulation.tree if formulation else None
        start = packed_point(
            formulation or Formulation(game, []), self.start, "start", self.runs, self.case_count
        )
        return Problem(
            game,
            like,
            formulation=formulation,
            recorder=recorder,
            runs=self.runs,
            seed=self.seed,
            smoothing=self.smoothing,
            start=start,
            team=self.team,
            batch=self.batch,
            by_values=self.by_values,
            cases=tree.for_runs(self.runs, cases) if tree else cases,
        )


def formulate(request: Request, game: Game, like: Tensor) -> Problem:
    """Ids and dates that the solve's dtype would change stay as they are, where they can."""

    def make(game: Game, kept: list[Tensor]) -> Problem:
        request.unrounded[:] = kept
        try:
            return _formulated(request, game, like)
        except NoPrices:
            _check_priced(game)
        return _formulated(request, _priced(request, game, like), like)

    columns = blurred_columns(game, request.cases, request.table, like)
    return with_most_kept(game, columns, make) if columns else make(game, [])


def _formulated(request: Request, game: Game, like: Tensor) -> Problem:
    """Check the game on a sample or two, and then choose between drawing and summing.

    A game without variables, named constraints or risk is ready once it has been checked, unless
    its scenarios are cheap to sum. Any other is checked as one run, and is then built with what
    that has shown of its constraints. Without noise it has no tree.
    """
    size = fitting.unknowns(game, [], 1)
    fitting.check(size, request.runs_of_a_rank, fitting.FIRST_ORDER, like, "Make it smaller")
    count = _combinations(game.noise) if request.samples is None else None
    why_not = _why_not_sum(request, game)
    may_sum = count is not None and request.may_sum and not why_not
    if game._is_plain:
        checked = request.problem(game, like)
        has_modules = any(player._module is not None for player in game.players.values())
        if has_modules or not (may_sum and _is_cheap(checked, count)):
            return checked
    else:
        checked = _as_one_run(request, game, like)
    constraints, samples, case = _examined(checked)
    why_sum = _why_sum(game, constraints)
    is_listed = count is not None and not why_not
    if why_sum and _can_batch(game, constraints):
        if game.batched:
            why_sum = ""
        elif checked.networks and not is_listed and (why_not or request.samples is None):
            # A network would learn a few drawn scenarios by heart.
            varying = [each.name for each in constraints if each.varies]
            return _formulated(request, by_batch(game, varying, list(case or ())), like)
    if why_sum and why_not:
        raise ValueError(
            f"{why_sum}, so the game is solved over all its scenarios at once. For that, {why_not}"
        )

    tree = None
    if why_sum or (may_sum and _is_cheap(checked, count)):
        tree = _tree(request, checked, constraints, count, case)
    example = samples if game.batched else mapped(itemgetter(0), samples)
    formulation = Formulation(game, constraints, tree, example)
    return request.problem(game, like, formulation, checked.recorder)


def _tree(
    request: Request,
    checked: Problem,
    constraints: list[NamedConstraint],
    count: int | None,
    case: Any,
) -> ScenarioTree:
    """The `count` combinations of the noise's tables if they can be listed, or else a sample."""
    game = checked.game
    if (
        count is not None
        and count > SETTINGS.combinations
        and not isinstance(game.noise, Scenarios)
    ):
        count = None
    scenarios = count or request.samples or SETTINGS.drawn
    fewer = "give fewer, or draw some" if count else "draw fewer"
    remedy = f"It has {scenarios:,} scenarios; {fewer} with samples="
    unknowns = fitting.unknowns(game, constraints, scenarios)
    fitting.check(unknowns, request.runs_of_a_rank, fitting.OVER_SCENARIOS, checked.like, remedy)
    tree = _drawn(request, checked) if count is None else _listed(checked, constraints, case)
    wanted = bool(checked.sampler.source and checked.sampler.source.wants_gradient)
    return replace(tree.with_nodes(_nodes(game, tree, case)), wants_gradient=wanted)


def _listed(checked: Problem, constraints: list[NamedConstraint], case: Any) -> ScenarioTree:
    game = checked.game
    tree = listing.listed(game.noise, checked.like)
    values_in = partial(_values_in, checked, constraints, case)
    if not _takes_a_mean(game, constraints):
        tree = listing.evened(tree, values_in)
    elif _why_sum(game, constraints) or checked.recorder.names & KINKED_FUNCTIONS:
        # Only then does a scenario have unknowns of its own.
        tree = listing.within_range(tree, values_in, checked.like)
    return listing.on_device(tree, checked.like)


def _values_in(
    checked: Problem, constraints: list[NamedConstraint], case: Any, sample: Any
) -> tuple[list[Tensor], list[Tensor]]:
    """The costs and the varying constraints at the trial point, and the slopes of the latter."""
    xi = merged(sample, case)
    x = checked.named(Decisions(checked.trial), 0)
    values = [checked.formulation.cost_in_scenario(name, x, x, xi, False) for name in x]
    slopes = []

    def total(constraint: NamedConstraint, own: dict[str, Tensor]) -> Tensor:
        return constraint.value(checked.named(Decisions(own), 0), x, xi).sum()

    for constraint in (each for each in constraints if each.varies):
        values.append(constraint.value(x, x, xi))
        # torch.func refuses an autograd function of the old style.
        with suppress(RuntimeError):
            slopes += leaves(torch.func.grad(partial(total, constraint))(dict(checked.trial)))
    return values, slopes


def _takes_a_mean(game: Game, constraints: list[NamedConstraint]) -> bool:
    """Whether the sizes of the weights matter. Under `Worst`, a node that is slack takes one."""
    return (
        not all(isinstance(player.risk, Worst) for player in game.players.values())
        or any(each.varies and not each.holds_in_each for each in constraints)
        or any(callable(observes) for *_, observes in game._observed)
    )


def _as_one_run(request: Request, game: Game, like: Tensor) -> Problem:
    """It checks the costs, and knows nothing of the constraints."""
    first_case = mapped(itemgetter(slice(1)), request.cases)
    alone = replace(request, runs=1, smoothing=None, start={}, team=Team(), cases=first_case)
    return alone.problem(game, like, Formulation(game, []))


def _check_priced(game: Game) -> None:
    """For a game in which a function has read `x.duals`."""
    obstacles = {
        "the game has no constraints=, whose prices those are": not game.constraints,
        "one function gives all the losses; write a cost for each Player": game._losses,
        "the game has joint=; write that as constraints=": game.joint is not None,
    }
    for obstacle in filter(obstacles.get, obstacles):
        raise ValueError(f"a function reads x.duals, but {obstacle}")


def _priced(request: Request, game: Game, like: Tensor) -> Game:
    """A try of all the functions shows who reads which price, and where that price varies."""
    tried, readers = listening(game)
    try:
        constraints = _examined(_as_one_run(request, tried, like))[0]
    except NoPrices:
        raise ValueError(
            "a constraint of the game reads x.duals, which only a player's functions may"
        ) from None
    copies = {
        each.name: Variable(shape=each.shape, observes="all" if each.has_duals_in_each else None)
        for each in constraints
        if each.name in readers
    }
    return with_holder(game, readers, copies)


def _examined(checked: Problem) -> tuple[list[NamedConstraint], Any, Any]:
    """The constraints, and the samples and the case on which they were tried."""
    game = checked.game
    case = mapped(itemgetter(0), checked.cases)
    samples = checked.sampler.examples(checked.batch if game.batched else SETTINGS.examined)
    start = checked.start[0, : checked.layout.decisions]
    move = checked.probe(1, "rules")[0, 0, : checked.layout.decisions]
    starts = [start, start + (1 + start.abs()) * (move + 0.9)]
    points = [checked.named(Decisions(checked.trial_point(each)), 0) for each in starts]
    examiner = Examiner(game, points, samples, case, checked.recorder)
    return [examiner.examined(constraint) for constraint in constraints_of(game)], samples, case


def _why_sum(game: Game, constraints: list[NamedConstraint]) -> str:
    """Why sampling one draw at a time would not do, or ""."""
    for name, player in game.players.items():
        if any(bound.observes is not None for bound in player._variables.values()):
            if game.noise is None:
                raise ValueError(
                    f"player {name!r} has a variable that observes the noise, but the game has "
                    "none; pass noise=, such as Scenarios(data)"
                )
            return f"player {name!r} has a variable that observes the noise"
        if game.noise is not None and player.risk and player.risk.weight:
            return f"player {name!r} minimises {player.risk}"
    for constraint in (each for each in constraints if each.varies):
        return f"{constraint.label} depends on the noise"
    return "" if game.noise is None else game._why_summed


def _can_batch(game: Game, constraints: list[NamedConstraint]) -> bool:
    """Whether only means and CVaR are taken over the noise, which minibatches can estimate."""
    return not (
        game._observed
        or game._why_summed
        or any(isinstance(player.risk, Worst) for player in game.players.values())
        or any(each.holds_in_each for each in constraints)
    )


def _why_not_sum(request: Request, game: Game) -> str:
    """What stands in the way of summing over scenarios, or ""."""
    return obstacles_to_summing(
        game,
        is_auto=request.method == "auto",
        smoothed=request.smoothing is not None,
        by_values=request.by_values,
    )


def _combinations(noise: Any) -> int | None:
    if isinstance(noise, Scenarios):
        return int(noise._probabilities().count_nonzero())
    tables = parts_of_noise(noise)
    return math.prod(map(len, tables)) if all(isinstance(t, Scenarios) for t in tables) else None


def _is_cheap(checked: Problem, count: int | None) -> bool:
    most = (
        SETTINGS.summed_if_kinked if checked.recorder.names & KINKED_FUNCTIONS else SETTINGS.summed
    )
    each = checked.recorder.elements + checked.sample_size + 1
    return count is not None and not checked.networks and count * each <= most


def _drawn(request: Request, checked: Problem) -> ScenarioTree:
    count = request.samples or SETTINGS.drawn
    runs = request.runs // request.case_count
    if count < 2:
        raise ValueError(f"samples={count} gives no standard error; draw at least 2 scenarios")
    if request.table is not None:
        table = mapped(lambda leaf: request.placed(leaf, checked.like), request.table)
    else:
        assert checked.sampler.source is not None
        with checked.sampler.seeded("scenarios"):
            drawn = checked.sampler.source.draw(runs * count)
        table = mapped(lambda leaf: leaf.unflatten(0, (runs, count)), drawn)
    if not all(leaf.isfinite().all() for leaf in leaves(table)):
        raise ValueError("the noise gave a sample that is not finite")
    return ScenarioTree(table, checked.like.new_full((count,), 1 / count), True, {})


def _nodes(game: Game, tree: ScenarioTree, case: Any) -> dict[int, Nodes]:
    table = (tree.given or tree).table
    nodes: dict[int, Nodes] = {}
    for name, player in game.players.items():
        for key, (*_, observes) in player._variables.items():
            if not callable(observes) or id(observes) in nodes:
                continue
            try:
                _, count = nodes[id(observes)] = nodes_of(observes, table, case)
            except Exception as error:
                error.add_note(f"This was raised by observes= of {key!r} of player {name!r}.")
                raise
            if tree.is_drawn and count > max(1, tree.count // SETTINGS.sharing):
                # Values that never repeat would not with more draws either.
                more = " raise samples=," * (count < tree.count)
                raise ValueError(
                    f"the variable {key!r} of player {name!r} observes {count} different values in "
                    f"{tree.count} drawn scenarios, so it would all but know the rest of the "
                    f"noise. Round the observation to a few values,{more} or give the "
                    "tree as Scenarios"
                )
    return nodes
