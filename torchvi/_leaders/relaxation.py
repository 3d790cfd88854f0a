"""The way for a small game: Scholtes's relaxation from many starts, over all the unknowns."""

from functools import partial

import numpy as np

from .._graph.forms import to_numpy
from .descent import Descended, descend, roughly
from .functions import Array
from .mpec import MPEC, Point
from .program import Leader, Program
from .settings import RELAXATION
from .smooth import best_on_piece, relaxed
from .starts import scattered
from .steps import restored
from .ways import Task, Way, gains, is_feasible, margin


def suits(program: Program, leader: Leader) -> bool:
    """SLSQP is dense. A leader with many variables is worth more of its time."""
    unknowns = program.is_following.sum() + len(leader.decisions)
    has_many = len(leader.decisions) > RELAXATION.few_variables
    return bool(unknowns <= (RELAXATION.largest if has_many else RELAXATION.small))


class Relaxation(Way):
    def __init__(self, mpec: MPEC, tolerance: float) -> None:
        super().__init__(mpec, tolerance)
        program = mpec.program
        is_free = mpec.limits.lower < mpec.limits.upper
        self._decisions = np.flatnonzero(is_free[: program.decisions])
        share = min(1, RELAXATION.unknowns / max(is_free.sum(), 1))
        share *= min(1, RELAXATION.numbers / program.whole.elements)
        self._starts = max(RELAXATION.fewest, round(share * RELAXATION.starts))
        self._hops = max(RELAXATION.fewest, round(share * RELAXATION.hops))
        self.searched = f"{self._starts} scattered starts, or {self._hops} near the answer"
        # Those from which a descent has been made, which a later start need not repeat.
        self._seen: list[Point] = []

    def nearby(self) -> list[Task]:
        return [self._from_here]

    def wide(self) -> list[Task]:
        starts = [partial(self._from_start, index) for index in range(self._starts)]
        hops = [partial(self._hop, index) for index in range(self._hops)]
        return [self._from_here, *starts, *hops]

    def _from_here(self, best: Descended) -> Descended | None:
        z = best.point.z
        point = best.point if is_feasible(self.mpec, best.point) else self._reply(z)
        point = point or self._relaxed(z, RELAXATION.firsts[0])
        return point and self._finished(best_on_piece(self.mpec, point))

    def _from_start(self, index: int, best: Descended) -> Descended | None:
        """A large t leads many starts to one point, so they take turns with other beginnings."""
        z = scattered(self.mpec, self.origin, self._decisions, index)
        first = RELAXATION.firsts[index // 2 % len(RELAXATION.firsts)]
        return self._if_better(self._reply(z) if index % 2 else self._relaxed(z, first), best)

    def _hop(self, index: int, best: Descended) -> Descended | None:
        """It leaves a saddle. A new reply also has the pieces that other multipliers would open."""
        pair = index // 2
        length = RELAXATION.hop_lengths[pair % len(RELAXATION.hop_lengths)]
        z = best.point.z
        direction = to_numpy(self.mpec.program.system.random(1, "hop", pair)[0, 0])
        z = z + (-1) ** index * length * best.point.scales.sizes[: len(z)] * direction
        return self._if_better(self._relaxed(z, length**2) if pair % 2 else self._reply(z), best)

    def _reply(self, z: Array) -> Point | None:
        """A feasible point near the followers' answer to the leader's decision in `z`."""
        pinned = MPEC(self.mpec.program, self.mpec.leader, z, is_pinned=True)
        near = relaxed(pinned, z, RELAXATION.firsts[0])
        # The reply may be far from the leader's constraints.
        return self._on_nearest_piece(near) or self._relaxed(near.z, min(RELAXATION.firsts))

    def _relaxed(self, z: Array, first: float) -> Point | None:
        return self._on_nearest_piece(relaxed(self.mpec, z, first))

    def _on_nearest_piece(self, near: Point) -> Point | None:
        return restored(self.mpec, near.z, near.piece) if np.isfinite(near.violation) else None

    def _if_better(self, point: Point | None, best: Descended) -> Descended | None:
        """The local optimum near `point`, unless it shows early that `best` will stay."""
        if point is None:
            return None
        mpec = self.mpec
        point = best_on_piece(mpec, point)
        for other in self._seen:
            is_level = abs(point.cost - other.cost) <= margin(mpec, other)
            if is_level and np.array_equal(point.piece, other.piece):
                return None
        self._seen.append(point)
        point = roughly(mpec, point, RELAXATION.rough, RELAXATION.rough_steps, self._accelerate)
        is_rival = (
            gains(mpec, point, best.point)
            if np.isfinite(best.error)
            else not gains(mpec, best.point, point)
        )
        return self._finished(point) if is_rival else None

    def _accelerate(self, point: Point) -> Point:
        return best_on_piece(self.mpec, point)

    def _finished(self, point: Point) -> Descended:
        return descend(self.mpec, point, self.tolerance, self._accelerate)
