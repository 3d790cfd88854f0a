"""A game with leaders as numbers on the host: the functions of its programs, and their slopes.

The unknowns z are those of the lower level's MCP, in which the leaders' decisions u are entries
too. Leader i solves a program with complementarity constraints (an MPEC):

    minimise f_i(z)   over its own decision and all the followers' unknowns,
    such that c_i(z) ≤ 0, and each follower's unknown z_j is complementary to its row F_j(z).

It also chooses among the followers' equilibria, and so gets the one that is best for it.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from .._graph.fidelity import agrees
from .._graph.forms import to_numpy
from .._graph.lean import lean
from .._graph.program import Unreadable
from .._graph.tracing import trace
from .._linear.agreement import generic_points
from .._linear.kernel import KernelSystem, kernel_of
from .._linear.system import KKTSystem, System
from .._linear.systems import Systems
from .._mcp.unknowns import SetRows
from .._nash.tabled import data_of
from .._runtime.clock import heed
from .._runtime.vectors import finite
from .._sampled.forms import Request
from .._sampled.problem import Problem
from .games import lower_level, upper_level
from .settings import PROGRAM

Array = np.ndarray


class Leader(NamedTuple):
    """One that moves alone: a player, or a member of a population."""

    name: str
    words: str
    decisions: Array  # their positions in z
    cost_row: int
    rows: Array  # those of its constraints and its set


class Linear(NamedTuple):
    """The rows (F, f, −c) at `z`, and their Jacobian.

    That is dense or sparse. A sparse one may have wide sums, whose columns follow the unknowns, and
    whose defining rows come last.
    """

    z: Array
    rows: Array
    jacobian: Any


class Program:
    """`whole` is the problem of the whole game, which was made for `request`; see `games`."""

    def __init__(self, whole: Problem, request: Request) -> None:
        self.whole = whole
        formulation = lower_level(whole.formulation)
        decided = replace(request, start={})
        lower = decided.problem(formulation.game, whole.like, formulation, whole.recorder)
        lower.work = whole.work
        # Where the followers' prices, and the leaders', are in a point of the whole game.
        owners = [
            r.constraint.owner for r in whole.formulation.rows for _ in range(r.span.stop - r.first)
        ]
        is_upper = np.array([owner in whole.game.leaders for owner in owners], bool)
        self._lower_prices = whole.layout.decisions + np.flatnonzero(~is_upper)
        self._upper_prices = whole.layout.decisions + np.flatnonzero(is_upper)
        self._lower_point = np.r_[np.arange(whole.layout.decisions), self._lower_prices]
        lower.start = whole.start[:, self._lower_point]
        self.system = system = _factored_system(lower)
        self.size = system.mcp.size
        self.decisions = whole.layout.decisions
        self.eps = whole.eps
        self.members = whole.layout.member_labels().numpy()
        self.lower = to_numpy(system.lower)
        self.upper = to_numpy(system.upper)
        self._upper_level = upper_level(whole.formulation)
        self._blocks = [b for b in whole.layout.players if b.name in whole.game.leaders]
        self.leaders, self.is_equality = self._leaders()
        # A leader's set is among its constraints, so the MCP's multipliers of it are not used.
        self.is_unused = to_numpy(system.unknowns.mask(self._spans_of_leaders_sets())) > 0
        self.is_leading = np.zeros(self.size, bool)
        self.is_leading[np.concatenate([each.decisions for each in self.leaders])] = True
        self.is_following = ~self.is_leading & ~self.is_unused & (self.lower < self.upper)
        self._jacobians = 0
        self._may_record = True

    def _spans_of_leaders_sets(self) -> Any:
        for span in self.system.unknowns.spans:
            if isinstance(span.source, SetRows) and span.source.player in self.whole.game.leaders:
                yield span

    def _leaders(self) -> tuple[list[Leader], Array]:
        """And for each of the rows after F, whether it is an equality."""
        first = np.cumsum([0, *(block.members for block in self._blocks)])
        first_of = {block.name: first[place] for place, block in enumerate(self._blocks)}
        owners = [np.full(first[-1], -1)]
        is_equality = [np.zeros(first[-1], bool)]
        for rows in self._upper_level.rows:
            constraint = rows.constraint
            members = np.zeros(constraint.shape, int)
            if constraint.of_members:
                members = np.indices(constraint.shape)[0]
            owners.append(
                np.broadcast_to(members + first_of[str(constraint.owner)], rows.shape).ravel()
            )
            is_equality.append(np.full(len(owners[-1]), constraint.equal))
        for block in self._blocks:
            of_set = block.domain._rows(block.of(self.whole.trial_decisions))
            for equal, values in enumerate(of_set):
                owners.append(np.indices(values.shape)[0].ravel() + first_of[block.name])
                is_equality.append(np.full(values.numel(), bool(equal)))
        owner = np.concatenate(owners)
        leaders = []
        for block in self._blocks:
            for member in range(block.members):
                place = first_of[block.name] + member
                decisions = block.start + member * block.size + np.arange(block.size)
                words = f"leader {block.name!r}" + f" (member {member})" * (block.members > 1)
                rows_of_it = self.size + np.flatnonzero(owner == place)
                leaders.append(Leader(block.name, words, decisions, self.size + place, rows_of_it))
        return leaders, np.concatenate(is_equality)

    @property
    def price_rows(self) -> slice:
        """The rows of the leaders' named constraints, in the order of their prices."""
        first = self.size + len(self.leaders)
        return slice(first, first + self._upper_level.layout.prices)

    def tensor(self, z: Array) -> Tensor:
        """As the MCP takes it."""
        return torch.from_numpy(z.copy()).to(self.system.lower)[None]

    def first_unknowns(self) -> Tensor:
        return self.system.mcp.embed(self.system.problem.start)[0]

    def whole_point(self, z: Array, multipliers: Array | None = None) -> Tensor:
        """Of the whole game. The leaders' prices are zero, or among the rows' `multipliers`."""
        x = np.zeros(self.whole.layout.size)
        x[self._lower_point] = z[: len(self._lower_point)]
        if multipliers is not None:
            x[self._upper_prices] = multipliers[self.price_rows]
        return self.whole.placed(x)[None]

    def upper_rows(self, x: Tensor) -> Tensor:
        """(f, −c) at the decisions `x`, differentiable in all of them."""
        formulation = self._upper_level
        vectors = formulation.layout.split(x)
        data = data_of(self.whole)
        names = list(self.whole.game.leaders)
        costs = formulation.costs(names, vectors, vectors, data, regularized=True)
        limits = [formulation.constraint_rows(vectors, vectors, data)]
        limits += [rows for block in self._blocks for rows in block.domain._rows(block.of(x))]
        parts = [*costs, *(-rows for rows in limits)]
        return torch.cat([part.reshape(-1).to(x.dtype) for part in parts])

    def _upper_linearized(self, x: Tensor) -> list[Tensor]:
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            rows = self.upper_rows(x)

            def gradient(seed: Tensor) -> Tensor:
                return torch.autograd.grad(rows, x, seed, retain_graph=True)[0]

            at_once = max(1, PROGRAM.numbers_at_once // self.whole.elements)
            places = torch.arange(len(rows), device=x.device)
            seeds = ((some[:, None] == places).to(x) for some in places.split(at_once))
            slopes = torch.cat([torch.vmap(gradient)(each) for each in seeds])
        return [rows.detach(), finite(slopes)]

    # With the functions as they are, or with their recorded graphs.

    @cached_property
    def _recorded(self) -> tuple[System, Callable[..., Any], Callable[..., Any]]:
        kernel = kernel_of(self.system, with_own=False)
        if kernel is None:
            return self._plain
        mcp = self.system.mcp
        first, second = ([mcp.point(z)[0, : self.decisions]] for z in generic_points(mcp))
        functions = self._plain[1:]
        try:
            leans = [lean(trace(function, first), first) for function in functions]
        except Unreadable:
            leans = list(functions)
        pairs = zip(leans, functions, strict=True)
        values, slopes = leans if all(agrees(*pair, second, 0) for pair in pairs) else functions
        return KernelSystem(self.system, kernel), values, slopes

    @property
    def _plain(self) -> tuple[System, Callable[..., Any], Callable[..., Any]]:
        return self.system, lambda x: [self.upper_rows(x).detach()], self._upper_linearized

    def use_functions(self) -> None:
        """From now on, as a verdict must."""
        self._may_record = False

    @property
    def is_recorded(self) -> bool:
        is_due = self._may_record and self._jacobians >= PROGRAM.before_recording
        return is_due and self._recorded[0] is not self.system

    def _functions(self) -> tuple[System, Callable[..., Any], Callable[..., Any]]:
        heed()
        return self._recorded if self.is_recorded else self._plain

    def _arguments(self, z: Array) -> tuple[Tensor, Tensor]:
        """The unknowns and the decisions, an inset off a bound at which a cost may be undefined."""
        inset = self.system.mcp.domains.inset
        inner = z.copy()
        cut = self.decisions
        inner[:cut] = z[:cut].clip(self.lower[:cut] + inset, self.upper[:cut] - inset)
        unknowns = self.tensor(np.where(self.lower < self.upper, inner, z))
        return unknowns, unknowns[0, :cut].to(self.whole.like.dtype)

    def _joined(self, value: Tensor, upper: Tensor) -> Array:
        """A row that an infinite limit makes constant counts as any other constant would."""
        rows = np.concatenate([to_numpy(value[0]), to_numpy(upper)])
        is_slack = rows == np.inf
        is_slack[: self.decisions] = False
        is_slack[self.size : self.price_rows.start] = False
        return np.where(is_slack, 1.0, rows)

    def rows(self, z: Array) -> Array:
        system, values, _ = self._functions()
        unknowns, x = self._arguments(z)
        return self._joined(system.value(unknowns), values(x)[0])

    def linearize(self, z: Array) -> Linear:
        self._jacobians += 1
        system, _, slopes = self._functions()
        unknowns, x = self._arguments(z)
        value, matrix = system.linearize(unknowns)
        upper, of_upper = slopes(x)
        of_map = matrix.on_host()
        below = to_numpy(of_upper)
        if isinstance(of_map, np.ndarray):
            jacobian = np.zeros((self.size + len(below), self.size))
            jacobian[: self.size] = of_map
            jacobian[self.size :, : self.decisions] = below
        else:
            padded = sparse.csr_array(below)
            padded.resize((len(below), of_map.shape[1]))
            jacobian = sparse.vstack([of_map[: self.size], padded, of_map[self.size :]], "csr")
            jacobian.data = np.nan_to_num(jacobian.data, posinf=0.0, neginf=0.0)
        return Linear(z, self._joined(value, upper), jacobian)


def _factored_system(lower: Problem) -> KKTSystem:
    """With every kink of the followers lifted, and with a Jacobian that has entries."""
    systems = Systems(lower)
    system = systems.get(systems.has_spare_kinks or systems.get().is_iterative)
    if system.is_iterative:
        raise ValueError(
            f"the Jacobian of the followers' {system.mcp.size:,} unknowns cannot be formed, and a "
            "game with leaders needs it; make the game smaller"
        )
    return system
