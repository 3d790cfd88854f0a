"""The rows of a game with leaders, and their Jacobian, as arrays on the host.

The rows are the followers' F, each leader's cost f, and the leaders' constraints −c.
"""

from collections.abc import Callable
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
from .._nash.tabled import data_of
from .._runtime.clock import heed
from .._sampled.problem import Problem
from .games import upper_level
from .settings import FUNCTIONS

Array = np.ndarray


class Linear(NamedTuple):
    """The Jacobian is dense or sparse.

    A sparse one may have wide sums, whose columns follow the unknowns, and whose defining rows come
    last. Zeros stand for the leaders' slopes that are not finite.
    """

    z: Array
    rows: Array
    jacobian: Any
    has_slopes: bool  # whether all are finite


class _Form(NamedTuple):
    """The user's functions as they are, or their recorded graphs."""

    system: System
    upper_rows: Callable[..., list[Tensor]]
    upper_linearized: Callable[..., list[Tensor]]


class Functions:
    """`system` is that of the lower level."""

    def __init__(self, whole: Problem, system: KKTSystem) -> None:
        self._whole = whole
        self._system = system
        self.upper_level = upper_level(whole.formulation)
        self.blocks = [block for block in whole.layout.players if block.name in whole.game.leaders]
        self._decisions = cut = whole.layout.decisions
        self._costs = slice(system.mcp.size, system.mcp.size + sum(b.members for b in self.blocks))
        # A cost may be undefined on a bound, and is evaluated an inset off it.
        lower, upper = to_numpy(system.lower[:cut]), to_numpy(system.upper[:cut])
        inset = system.mcp.domains.inset * (lower < upper)
        self._inner = lower + inset, upper - inset
        self._plain = _Form(system, lambda x: [self.upper_rows(x).detach()], self._upper_linearized)
        self._jacobians = 0
        self._may_record = True

    def upper_rows(self, x: Tensor) -> Tensor:
        """(f, −c) at the decisions `x`, differentiable in all of them. Sets' rows come last."""
        formulation = self.upper_level
        vectors = formulation.layout.split(x)
        data = data_of(self._whole)
        names = [block.name for block in self.blocks]
        costs = formulation.costs(names, vectors, vectors, data, regularized=True)
        limits = [formulation.constraint_rows(vectors, vectors, data)]
        limits += [rows for block in self.blocks for rows in block.domain._rows(block.of(x))]
        parts = [*costs, *(-rows for rows in limits)]
        return torch.cat([part.reshape(-1).to(x.dtype) for part in parts])

    def _upper_linearized(self, x: Tensor) -> list[Tensor]:
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            rows = self.upper_rows(x)

            def gradient(seed: Tensor) -> Tensor:
                return torch.autograd.grad(rows, x, seed, retain_graph=True)[0]

            at_once = max(1, FUNCTIONS.numbers_at_once // self._whole.elements)
            places = torch.arange(len(rows), device=x.device)
            seeds = ((some[:, None] == places).to(x) for some in places.split(at_once))
            slopes = torch.cat([torch.vmap(gradient)(each) for each in seeds])
        return [rows.detach(), slopes]

    @cached_property
    def _recorded(self) -> _Form:
        kernel = kernel_of(self._system, with_own=False)
        if kernel is None:
            return self._plain
        mcp = self._system.mcp
        first, second = ([mcp.point(z)[0, : self._decisions]] for z in generic_points(mcp))
        functions = self._plain[1:]
        try:
            leans = [lean(trace(function, first), first) for function in functions]
        except Unreadable:
            leans = list(functions)
        pairs = zip(leans, functions, strict=True)
        are_true = all(agrees(*pair, second, variables=0) for pair in pairs)
        return _Form(KernelSystem(self._system, kernel), *(leans if are_true else functions))

    @property
    def is_recorded(self) -> bool:
        is_due = self._may_record and self._jacobians >= FUNCTIONS.before_recording
        return is_due and self._recorded is not self._plain

    def keep_to_the_users(self) -> None:
        """From now on no graph stands in for them, as a verdict requires."""
        self._may_record = False

    def _arguments(self, z: Array) -> tuple[_Form, Tensor, Tensor]:
        """With the unknowns as the MCP takes them, and the decisions as the user's functions do."""
        heed()
        inner = z.copy()
        inner[: self._decisions] = z[: self._decisions].clip(*self._inner)
        unknowns = torch.from_numpy(inner).to(self._system.lower)[None]
        x = unknowns[0, : self._decisions].to(self._whole.like.dtype)
        return self._recorded if self.is_recorded else self._plain, unknowns, x

    def _joined(self, value: Tensor, upper: Tensor) -> Array:
        """A row that an infinite limit makes constant counts as any other constant would."""
        rows = np.concatenate([to_numpy(value[0]), to_numpy(upper)])
        is_slack = rows == np.inf
        is_slack[: self._decisions] = is_slack[self._costs] = False
        return np.where(is_slack, 1.0, rows)

    def rows(self, z: Array) -> Array:
        form, unknowns, x = self._arguments(z)
        return self._joined(form.system.value(unknowns), form.upper_rows(x)[0])

    def linearize(self, z: Array) -> Linear:
        self._jacobians += 1
        form, unknowns, x = self._arguments(z)
        value, matrix = form.system.linearize(unknowns)
        upper, slopes = form.upper_linearized(x)
        of_map = matrix.on_host()
        of_upper = np.nan_to_num(to_numpy(slopes), posinf=0.0, neginf=0.0)
        if isinstance(of_map, np.ndarray):
            jacobian = np.zeros((len(z) + len(of_upper), len(z)))
            jacobian[: len(z)] = of_map
            jacobian[len(z) :, : self._decisions] = of_upper
        else:
            padded = sparse.csr_array(of_upper)
            padded.resize((len(of_upper), of_map.shape[1]))
            jacobian = sparse.vstack([of_map[: len(z)], padded, of_map[len(z) :]], "csr")
            jacobian.data = np.nan_to_num(jacobian.data, posinf=0.0, neginf=0.0)
        return Linear(z, self._joined(value, upper), jacobian, bool(slopes.isfinite().all()))
