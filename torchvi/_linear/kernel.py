"""A small system's map and Jacobian as two traced functions of the unknowns and the data.

Autograd spends milliseconds on a Jacobian however small it is. Its steps are the same at every
point, so a game that is solved again has them recorded once. They serve the steps of Newton's
method; a residual that decides a verdict comes from the user's functions.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from .._graph.fidelity import agrees
from .._graph.lean import lean
from .._graph.program import Unreadable
from .._graph.tracing import trace
from .._mcp.derivative import Derivative, mirrored
from .._mcp.mcp import MCP
from .._runtime.vectors import finite
from .agreement import generic_points
from .dense import Dense, Tabled
from .jacobians import Form
from .matrix import Matrix
from .system import DerivedSystem, KKTSystem


@dataclass(frozen=True)
class KernelSettings:
    # Where a Jacobian takes more intermediate numbers, its time is not autograd's overhead.
    numbers: int = 2**24


SETTINGS = KernelSettings()


@dataclass(frozen=True)
class Kernel:
    """From (z, *data), `map` gives [F], and `linearize` [F, J], with any J while rivals stay."""

    map: Callable[..., list[Tensor]]
    linearize: Callable[..., list[Tensor]]


def kernel_of(system: KKTSystem, *, with_own: bool) -> Kernel | None:
    """None if it would not pay, or if its graphs do not agree with the system."""
    mcp = system.mcp
    runs = len(mcp.placement.start)
    if system.jacobians.form is not Form.DENSE or system.jacobians.by_differences:
        return None
    if mcp.traced.program is None or mcp.domains.opaque:
        return None
    if runs * mcp.size * mcp.placement.elements > SETTINGS.numbers:
        return None
    data = mcp.placement.caller.data
    first, second = ([z, *data] for z in generic_points(mcp))
    functions = [partial(_map, mcp), partial(_linearized, mcp, with_own)]
    try:
        leans = [lean(trace(function, first), first) for function in functions]
    except Unreadable:
        return None
    pairs = zip(leans, functions, strict=True)
    return Kernel(*leans) if all(agrees(*pair, second, variables=0) for pair in pairs) else None


def _map(mcp: MCP, z: Tensor, *data: Tensor) -> list[Tensor]:
    return [mcp.reading(data).unguarded(z, create_graph=False).value]


def _linearized(mcp: MCP, with_own: bool, z: Tensor, *data: Tensor) -> list[Tensor]:
    derivative = mcp.reading(data).unguarded(z, create_graph=True)
    count = mcp.unknowns.decisions if mcp.has_mirrored_rows else mcp.size
    seeds = torch.eye(count, mcp.size, dtype=z.dtype, device=z.device)
    pulled = derivative.pull_both(seeds[:, None].expand(-1, *z.shape))[: 1 + with_own]
    matrices = [finite(rows).transpose(0, 1) for rows in pulled]
    return [derivative.value, *(map(mirrored, matrices) if mcp.has_mirrored_rows else matrices)]


class KernelSystem(DerivedSystem):
    """The same MCP as `system`, but evaluated where z is, even if that is outside a set."""

    def __init__(self, system: KKTSystem, kernel: Kernel) -> None:
        super().__init__(system)
        self._kernel = kernel
        self._data = system.mcp.placement.caller.data
        self._last: tuple[Tensor, list[Tensor]] | None = None

    def value(self, z: Tensor) -> Tensor:
        self.problem.work.count(self.mcp.samples)
        return self._kernel.map(z, *self._data)[0]

    def linearize(self, z: Tensor) -> tuple[Tensor, Matrix]:
        value, whole, *_ = self._linearized(z)
        return value, Dense(whole)

    def derivative(self, z: Tensor) -> Derivative:
        """For a kernel that was made `with_own`."""
        return Tabled(*self._linearized(z))

    def _linearized(self, z: Tensor) -> list[Tensor]:
        if self._last is None or self._last[0] is not z:
            self.problem.work.count(self.mcp.samples)
            self._last = z, self._kernel.linearize(z, *self._data)
        return self._last[1]
