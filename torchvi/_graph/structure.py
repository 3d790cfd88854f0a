"""What the graph of a game's costs and constraints says: its kinks, its curvature and its degree.

The traced function has the inputs (own, others, *data). A player's cost reads its own decision from
the first, and its rivals' from the second. The two are equal wherever the map is evaluated.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, IntFlag, auto
from functools import partial
from typing import NamedTuple

import numpy as np
from torch import Tensor
from torch.fx import Node

from .chains import Chains, Output
from .convexity import Proof
from .forms import Atom, Expressions, Kind, over_rows
from .intervals import Interval
from .primitives import PRIMITIVES, larger, length, step, switch, top
from .program import Program, ancestors, name_of
from .ranges import Ranges, gap_form, merged
from .reading import ALONG_AXES, read

_OWN, _OTHERS = 0, 1  # their places among the inputs
_NONLINEAR = 3  # any degree above 2


class Source(IntFlag):
    """What a value can depend on."""

    OWN = auto()  # the decision of whoever pays it
    RIVALS = auto()
    RECOURSE = auto()  # an own variable that is chosen in each scenario
    SCENARIO = auto()  # anything that differs between scenarios which are summed
    SAMPLE = auto()  # noise that is drawn


class Input(NamedTuple):
    """What is known of an input, for each entry or for all."""

    example: Tensor
    range: Interval
    sources: np.ndarray | Source
    has_infinities: bool = False


class Treatment(Enum):
    PIECE = auto()  # it is never crossed within the bounds, so one piece stands for it
    WEIGHTS = auto()
    EPIGRAPH = auto()
    ROUNDED = auto()
    # Weights that are used only if all else has failed, as such a kink is mostly harmless.
    SPARE = auto()


@dataclass(eq=False)
class Kink:
    node: Node
    treatment: Treatment
    shape: tuple[int, ...]  # of its value
    pieces: int  # of each entry of a `top` or a `length`
    sources: Source
    outputs: list[int]  # those that depend on it
    in_convex_chain: bool
    has_infinities: bool
    owners: np.ndarray | None  # by entry, the greatest label of an own decision that it reads
    first_piece: np.ndarray | None = None  # by entry, whether that is the one which stands for it


@dataclass
class Structure:
    kinks: list[Kink]
    is_convex: list[bool]  # by output: whether it is proved convex, or if an equality, affine
    is_affine: bool  # whether the map is, with all the kinks treated but the spare ones
    is_ordinary: bool  # whether autograd can be trusted with its second derivatives
    sums: int = 0  # how many wide ones have columns of their own

    def is_same(self, other: "Structure") -> bool:
        """Of the same program, for other ranges of its inputs."""

        def facts(structure: Structure) -> tuple[object, ...]:
            kinks = [
                (
                    kink.node,
                    kink.treatment,
                    kink.in_convex_chain,
                    kink.has_infinities,
                    None if kink.first_piece is None else kink.first_piece.tobytes(),
                )
                for kink in structure.kinks
            ]
            return kinks, structure.is_convex, structure.is_affine

        return facts(self) == facts(other)


def analyse(
    program: Program,
    inputs: Sequence[Input],
    outputs: Sequence[Output],
    *,
    costs: int,
    is_map: bool = False,
    labels: np.ndarray | None = None,
) -> Structure:
    """The first `costs` outputs are costs. `labels` name the owner of each own decision."""
    expressions = read(program, [each.example for each in inputs])
    ranges = [each.range for each in inputs]
    sources = expressions.by_column(
        [np.asarray(each.sources, np.uint8) for each in inputs], np.uint8
    )
    expressions.propagate(sources, np.bitwise_or)
    proof = Proof(expressions, ranges)
    is_convex = []
    for form, output in zip(expressions.outputs, outputs, strict=True):
        signs = (1, -1) if output.is_equality else (1,)
        is_convex.append(all(proof.is_convex(form, sign).all() for sign in signs))

    kinks = []
    atoms = [atom for atom in expressions.atoms if _makes_the_map_jump(atom, sources, is_map)]
    if atoms:
        moves = sources & (Source.OWN | Source.RIVALS) > 0
        chains = Chains(expressions, proof, outputs, moves)
        del proof
        sides = _sides(expressions, ranges, atoms)
        owners = None
        if labels is not None:
            owners = expressions.by_column([labels, *[0] * (len(inputs) - 1)], np.int32)
            expressions.propagate(owners, np.maximum)
        reached = [ancestors([node]) for node in program.outputs]
        infinite_data = any(each.has_infinities for each in inputs)
        for atom in atoms:
            assert atom.node is not None
            depends = Source(int(np.bitwise_or.reduce(_deciding(atom, sources))))
            has_infinities = infinite_data or not atom.is_finite
            treatment = _treatment(atom, depends, chains, sides[atom], has_infinities, is_map)
            if treatment is None:
                continue
            kinks.append(
                Kink(
                    atom.node,
                    treatment,
                    atom.shape,
                    atom.operands[0].form.shape[0] // atom.size,
                    Source(int(np.bitwise_or.reduce(sources[atom.columns]))),
                    [place for place, nodes in enumerate(reached) if atom.node in nodes],
                    chains.is_convex(atom) and atom.node.target in (larger, top, length),
                    has_infinities,
                    None if owners is None else owners[atom.columns].copy(),
                    sides[atom],
                )
            )
    is_affine = _is_affine(expressions, sources, kinks, costs)
    sums = sum(atom.size for atom in expressions.atoms if atom.kind is Kind.SUM)
    return Structure(kinks, is_convex, is_affine, _is_ordinary(program, expressions), sums)


def _is_ordinary(program: Program, expressions: Expressions) -> bool:
    """`detach` hides a slope, and an operation without a rule may have no second derivative."""
    if any(name_of(node) == "detach" for node in program.steps):
        return False
    nodes = (atom.node for atom in expressions.atoms if atom.kind is Kind.GROUPS)
    return all(node.target in PRIMITIVES or name_of(node) in ALONG_AXES for node in nodes if node)


def _deciding(atom: Atom, by_column: np.ndarray) -> np.ndarray:
    """The values of the columns that decide on which side of a kink a point lies."""
    return np.r_[by_column[gap_form(atom).indices], np.zeros(1, by_column.dtype)]


def _makes_the_map_jump(atom: Atom, sources: np.ndarray, is_map: bool) -> bool:
    """A kink in a player's own decision does. In a map that is given as such, only a jump does."""
    if atom.node is None or atom.node.target not in PRIMITIVES:
        return False
    if atom.node.target is top and atom.operands[0].form.shape[0] == atom.size:
        return False
    is_jump = atom.node.target in (switch, step)
    deciding = Source.OWN | Source.RIVALS if is_map and is_jump else Source.OWN
    return bool((_deciding(atom, sources) & deciding).any())


def _sides(
    expressions: Expressions, inputs: list[Interval], atoms: list[Atom]
) -> dict[Atom, np.ndarray | None]:
    """For the kinks of two pieces that no point within the bounds crosses: is it the first?

    The own decisions are taken as equal to those that the rivals see. So a total that is written as
    own + (x.sum() − x) is known to be a sum of decisions.
    """
    own = expressions.inputs[_OWN]
    others = expressions.inputs[_OTHERS]
    ranges = Ranges(expressions, inputs, partial(merged, source=own, target=others))
    sides: dict[Atom, np.ndarray | None] = dict.fromkeys(atoms)
    pending = {atom for atom in atoms if atom.node is not None and atom.node.target is larger}
    sweep = ranges.sweep()
    with np.errstate(all="ignore"):
        while pending:
            atom, behaviour = next(sweep)
            # A kink that is never crossed is concave as well as convex.
            if atom in pending and behaviour.concave.all() and not ranges.is_blurred(atom):
                sides[atom] = behaviour.slopes[0].low > 0
            pending.discard(atom)
    return sides


def _treatment(
    atom: Atom,
    depends: Source,
    chains: Chains,
    side: np.ndarray | None,
    has_infinities: bool,
    is_map: bool,
) -> Treatment | None:
    assert atom.node is not None
    primitive = atom.node.target
    if side is not None:
        return Treatment.PIECE
    if Source.SAMPLE in depends:
        # Autograd sees no jump in a cost, and every method must solve the same game.
        is_hidden = primitive is step and not is_map
        return None if is_hidden or primitive is length else Treatment.ROUNDED
    if primitive not in (larger, top):
        return Treatment.SPARE
    if not chains.is_convex(atom):
        # Between its pieces, a weight could lead a guarded function out of its domain.
        return Treatment.SPARE if chains.is_guard(atom) else Treatment.WEIGHTS
    # With a constant slope, weights are the epigraph's multipliers, and save its variables.
    needs_epigraph = chains.is_multiplied(atom) and not has_infinities
    return Treatment.EPIGRAPH if needs_epigraph else Treatment.WEIGHTS


def _is_affine(
    expressions: Expressions, sources: np.ndarray, kinks: list[Kink], costs: int
) -> bool:
    """Whether the costs have degree 2 in the decisions, and the constraints and kinks degree 1."""
    treatments = {kink.node: kink.treatment for kink in kinks}
    moves = sources & (Source.OWN | Source.RIVALS) > 0
    degrees = moves.astype(np.int8)
    for atom in expressions.atoms:
        if not moves[atom.columns].any():
            continue
        rows = [over_rows(each.form, degrees, np.maximum) for each in atom.operands]
        if atom.kind is Kind.PRODUCT:
            rows = [rows[0] + rows[1]] * 2
        highest = atom.from_rows(rows, np.maximum)
        treatment = None if atom.node is None else treatments.get(atom.node)
        if treatment in (Treatment.WEIGHTS, Treatment.EPIGRAPH) and highest.max() > 1:
            return False
        degrees[atom.columns] = _degree(atom, treatment, highest, rows).clip(max=_NONLINEAR)
    # A term without the player's own decision leaves no trace in its gradient.
    of_costs = degrees * (sources & Source.OWN > 0)
    return all(
        (of_costs[form.indices] <= 2).all() if place < costs else (degrees[form.indices] <= 1).all()
        for place, form in enumerate(expressions.outputs)
    )


def _degree(
    atom: Atom, treatment: Treatment | None, highest: np.ndarray, rows: list[np.ndarray]
) -> np.ndarray:
    """Of an atom's entries, whose operands have at most the degree `highest`."""
    if atom.node is None or atom.kind is Kind.PRODUCT or treatment is Treatment.PIECE:
        return highest
    if treatment is Treatment.EPIGRAPH:
        return np.ones_like(highest)
    if treatment is Treatment.WEIGHTS:
        return np.full_like(highest, 2)
    name = name_of(atom.node)
    if name == "pow" and atom.node.args[1] == 2:
        return 2 * highest
    is_quotient = name == "div" and len(rows) == 2 and not atom.node.kwargs.get("rounding_mode")
    if (is_quotient and not rows[1].any()) or (name in ("where", "switch") and not rows[0].any()):
        return highest
    return np.where(highest > 0, _NONLINEAR, highest)
