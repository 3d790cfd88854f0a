"""The range of every column, from those of the inputs."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy.sparse import csr_array

from .._runtime.clock import heed
from .calculus import Behaviour, behaviour
from .forms import ONE, Atom, Expressions
from .intervals import Interval
from .primitives import larger

# Rounding under this share of a gap's coefficients is within the default tolerance.
_COARSE = 1e-10


def gap_form(atom: Atom) -> csr_array:
    """What changes its sign where a kink of two pieces is crossed."""
    assert atom.node is not None
    if atom.node.target is larger:
        return csr_array(atom.operands[0].form - atom.operands[1].form)
    return atom.operands[0].form


class Ranges:
    """`seen` may change each form before its range is taken."""

    def __init__(
        self,
        expressions: Expressions,
        inputs: Sequence[Interval],
        seen: Callable[[csr_array], csr_array] = lambda form: form,
    ) -> None:
        self._expressions = expressions
        self._seen = seen
        self.columns = Interval(
            expressions.by_column([each.low for each in inputs], float, -np.inf),
            expressions.by_column([each.high for each in inputs], float, np.inf),
        )
        self.columns.put(ONE, Interval(np.ones(()), np.ones(())))

    def of(self, form: csr_array) -> Interval:
        return self.columns.through(self._seen(form))

    def behaviour(self, atom: Atom) -> Behaviour:
        is_larger = atom.node is not None and atom.node.target is larger
        gap = self.of(gap_form(atom)) if is_larger else None
        return behaviour(atom, [self.of(each.form) for each in atom.operands], gap)

    def is_blurred(self, atom: Atom) -> bool:
        """Whether the rounding of large constants in a `larger` can hide that it is crossed."""
        constants = (abs(each.form[:, [ONE]].toarray()[:, 0]) for each in atom.operands)
        rounding = np.finfo(float).eps * np.minimum(*constants)
        form = gap_form(atom)
        gap = self.of(form)
        is_near = np.minimum(abs(gap.low), abs(gap.high)) < rounding
        return bool((is_near & (rounding > _COARSE * abs(form).sum(1))).any())

    def sweep(self) -> Iterator[tuple[Atom, Behaviour]]:
        """Fill in the atoms' ranges, in their order."""
        for atom in self._expressions.atoms:
            heed()
            found = self.behaviour(atom)
            self.columns.put(atom.columns, found.value)
            yield atom, found


def merged(form: csr_array, source: slice, target: slice) -> csr_array:
    """The form at points where the columns `source` are equal to the columns `target`."""
    moved = (form.indices >= source.start) & (form.indices < source.stop)
    columns = np.where(moved, form.indices + (target.start - source.start), form.indices)
    found = csr_array((form.data.copy(), columns, form.indptr.copy()), form.shape)
    found.sum_duplicates()
    found.eliminate_zeros()
    return found
