"""The feasible set, as far as this rank owns it, on flat vectors."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._mcp.groups import Groups
from .._mcp.layout import PRICES, Block, Layout
from .._runtime.control_flow import is_tracing
from .._runtime.team import Team
from .._sets import Box, ConvexSet, Polyhedron
from .._sets.intersection import Intersection

# Up to this many variables, each one of a box is scaled on its own.
FEW = 32
# A projection takes so many numbers at a time: on the CPU, as many as its cache holds.
_CPU_SLICE = 2**16
_DEVICE_SLICE = 2**22


@dataclass(frozen=True)
class Piece:
    domain: ConvexSet
    members: int
    size: int

    def rows(self, flat: Tensor) -> Tensor:
        return flat.reshape(*flat.shape[:-1], self.members, self.size)

    def slices(self, most: int) -> list["Piece"]:
        """A few members at a time, so that a projection's temporaries stay small."""
        count = max(1, most // max(self.size, 1))
        if self.members <= count:
            return [self]
        cuts = [slice(a, min(a + count, self.members)) for a in range(0, self.members, count)]
        return [Piece(self.domain._members(cut), cut.stop - cut.start, self.size) for cut in cuts]


class Space:
    def __init__(
        self, layout: Layout, joint: ConvexSet | None, runs: int, team: Team, like: Tensor
    ) -> None:
        if joint is not None and team.split == "players":
            raise ValueError(
                "split='players' cannot divide a joint set; write it as shared= constraints"
            )
        self.layout = layout
        self.team = team
        self.like = like
        # Sizes that shape the schedule must be the same on every rank.
        self.most_runs = -(-runs // team.ways("runs"))
        self.owned = _owned(layout, team, team.rank)
        self.size = sum((rows.stop - rows.start) * block.size for block, rows in self.owned)
        self.joint = None if joint is None else _joined(joint, layout)
        if self.joint is None:
            self._pieces = _fused([_piece(block, rows) for block, rows in self.owned])
        else:
            prices = [_piece(block, rows) for block, rows in self.owned if block.name == PRICES]
            self._pieces = [Piece(self.joint, 1, layout.decisions), *prices]
        most = _CPU_SLICE if like.is_cpu else _DEVICE_SLICE
        self._slices = [part for piece in self._pieces for part in piece.slices(most)]
        if team.split == "players":
            each = [_positions(_owned(layout, team, rank)) for rank in range(team.size)]
            self._widest = max(map(len, each))
            slots = [rank * self._widest + _range(0, len(own)) for rank, own in enumerate(each)]
            self._order = torch.cat(slots)[torch.cat(each).argsort()].to(like.device)
            self._index = self.positions.to(like.device)

    @property
    def positions(self) -> Tensor:
        """Of this rank's coordinates, in the whole vector."""
        return _positions(self.owned)

    def _parts(self, flat: Tensor) -> list[tuple[Piece, Tensor]]:
        pieces = self._pieces if is_tracing() else self._slices
        lengths = [piece.members * piece.size for piece in pieces]
        parts = (flat,) if len(pieces) == 1 else flat.split_with_sizes(lengths, -1)
        return list(zip(pieces, parts, strict=True))

    def project(self, flat: Tensor, steps: Tensor | None = None) -> Tensor:
        """`steps` are the relative stepsizes, where they differ across a joint polyhedron."""
        if steps is not None and isinstance(self.joint, Polyhedron):
            cut = self.layout.decisions
            nearest = self.joint._project_weighted(flat[..., :cut], steps[..., :cut])
            prices = [p.domain._project(p.rows(flat[..., cut:]))[..., 0] for p in self._pieces[1:]]
            return _join([nearest, *prices])
        return _join([p.domain._project(p.rows(x)).flatten(-2) for p, x in self._parts(flat)])

    def gather(self, local: Tensor) -> Tensor:
        """The whole vector, from every rank's part."""
        if self.team.split != "players":
            return local
        padded = torch.nn.functional.pad(local, (0, self._widest - self.size))
        return self.team.stack(padded).movedim(0, -2).flatten(-2)[..., self._order]

    def local(self, whole: Tensor) -> Tensor:
        return whole[..., self._index] if self.team.split == "players" else whole

    def total(self, values: Tensor) -> Tensor:
        """The sum over all coordinates. The axis stays, with length 1."""
        return self.team.sum(values.sum(-1, keepdim=True), "players")

    def norm(self, values: Tensor) -> Tensor:
        return self.total(values.square()).sqrt()

    def inf_norm(self, values: Tensor) -> Tensor:
        """The largest magnitude over all coordinates, with NaN counted as infinite."""
        sizes = values.abs() if self.size else values.sum(-1, keepdim=True)
        largest = sizes.amax(-1, keepdim=True).nan_to_num(torch.inf, torch.inf)
        return self.team.max(largest, "players")

    def _grouped(self, by_coordinate: bool, respect_joint: bool) -> Groups:
        labels = []
        count = 0
        for block in self.layout.blocks:
            length = block.members * block.size
            if respect_joint and self.joint is not None and block.name != PRICES:
                label = _range(0, length) * 0
            else:
                size = 1 if by_coordinate and block.domain._separable else block.size
                label = count + _range(0, length) // size
            labels.append(label)
            count = int(label[-1]) + 1
        return Groups(torch.cat(labels)[self.positions], count, self.like)

    @cached_property
    def members(self) -> Groups:
        """One group for each player, member and price."""
        return self._grouped(by_coordinate=False, respect_joint=False)

    @cached_property
    def units(self) -> Groups:
        """The groups whose scales are measured apart."""
        return self._grouped(by_coordinate=self.layout.size <= FEW, respect_joint=True)

    @cached_property
    def scaled_together(self) -> Groups | None:
        """The groups that must share a stepsize for a projection to keep the solution, if any."""
        if self.joint is None and all(block.domain._separable for block in self.layout.blocks):
            return None
        return self._grouped(by_coordinate=True, respect_joint=True)

    @cached_property
    def has_free_decisions(self) -> bool:
        """Whether a projection leaves every decision as it is."""
        domains = [block.domain for block in self.layout.players]
        are_boxes = self.joint is None and all(isinstance(each, Box) for each in domains)
        return are_boxes and all(b.isinf().all() for each in domains for b in each._bounds())

    @cached_property
    def is_price(self) -> Tensor:
        return (self.positions >= self.layout.decisions).to(self.like.device)

    @cached_property
    def diameters(self) -> Tensor:
        """For each coordinate, the bound on the diameter of its member's own domain.

        A polyhedron's takes linear programs, and counts as infinite here.
        """
        bounds = []
        for block in self.layout.blocks:
            cheap = Box() if isinstance(block.domain, Polyhedron) else block.domain
            each = cheap._diameters(block.size).reshape(-1, 1)
            bounds.append(each.expand(block.members, block.size).flatten())
        return torch.cat(bounds)[self.positions].to(self.like.dtype).to(self.like.device)


def _range(start: int, stop: int) -> Tensor:
    return torch.arange(start, stop, device="cpu")


def _join(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, -1)


def _owned(layout: Layout, team: Team, rank: int) -> list[tuple[Block, slice]]:
    owned = []
    dealt = 0
    for block in layout.blocks:
        rows = team.share(block.members, "players", rank, first=dealt)
        dealt += block.members
        if rows.stop > rows.start:
            owned.append((block, rows))
    return owned


def _positions(owned: list[tuple[Block, slice]]) -> Tensor:
    ranges = [b.start + _range(rows.start * b.size, rows.stop * b.size) for b, rows in owned]
    return torch.cat([_range(0, 0), *ranges])


def _piece(block: Block, rows: slice) -> Piece:
    members = rows.stop - rows.start
    domain = block.domain if members == block.members else block.domain._members(rows)
    return Piece(domain, members, block.size)


def _flat_bounds(pieces: list[Piece]) -> list[Tensor]:
    return [
        torch.cat([p.domain._exact(name).expand(p.members, p.size).flatten() for p in pieces])
        for name in ("lower", "upper")
    ]


def _fused(pieces: list[Piece]) -> list[Piece]:
    """Many boxes as one, which a single clamp serves."""
    if not pieces:
        return [Piece(Box(), 1, 0)]
    if len(pieces) > 1 and all(isinstance(piece.domain, Box) for piece in pieces):
        lower, upper = _flat_bounds(pieces)
        return [Piece(Box(lower, upper), 1, len(lower))]
    return pieces


class _Domains(ConvexSet):
    """All the players' own domains as one set."""

    def __init__(self, pieces: list[Piece]) -> None:
        super().__init__()
        self._pieces = _fused(pieces)

    def _project(self, point: Tensor) -> Tensor:
        parts = point.split([piece.members * piece.size for piece in self._pieces], -1)
        pairs = zip(self._pieces, parts, strict=True)
        return _join([piece.domain._project(piece.rows(x)).flatten(-2) for piece, x in pairs])

    def _diameters(self, size: int | None) -> Tensor:
        each = [p.domain._diameters(p.size).reshape(-1).expand(p.members) for p in self._pieces]
        return torch.cat(each).norm()


def own_domains(layout: Layout) -> ConvexSet:
    return _Domains([Piece(block.domain, block.members, block.size) for block in layout.players])


def _joined(joint: ConvexSet, layout: Layout) -> ConvexSet:
    pieces = [Piece(block.domain, block.members, block.size) for block in layout.players]
    bound = joint._bind(1, torch.Size([layout.decisions]))
    if all(isinstance(piece.domain, Box) for piece in pieces):
        lower, upper = _flat_bounds(pieces)
        if lower.isinf().all() and upper.isinf().all():
            return bound
        if isinstance(joint, Polyhedron):
            return joint._within(lower, upper)
    return Intersection(own_domains(layout), bound)
