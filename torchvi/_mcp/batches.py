"""What a constraint of a batched game makes of its batch, found by trying a second size."""

import math
from dataclasses import replace
from operator import itemgetter
from typing import Any

from .._model.audit import GameError
from .._model.recorder import Recorder
from .._model.risk import Mean, Worst
from .._noise.nested import leaves, mapped, merged
from .constraints import Named, NamedConstraint

# A constraint is given as many samples at once as make it compute so many numbers.
_ELEMENTS = 2**26


def in_batches(constraint: NamedConstraint, x: Named, batch: Any, case: Any) -> NamedConstraint:
    """For a constraint that depends on the batch. Without a risk, it holds in the mean."""
    count = len(leaves(batch)[0])
    # A list of values for each sample is joined along the second axis.
    as_samples = replace(constraint, by_sample=constraint.risk is not None)
    try:
        rows, elements = _tried(as_samples, x, merged(batch, case))
    except (TypeError, RuntimeError):  # the list holds something else
        as_samples = constraint
        rows, elements = _tried(as_samples, x, merged(batch, case))
    by_sample = rows == count
    most_samples = 0
    twice = mapped(itemgetter([*range(count)] * 2), batch)
    try:
        more_rows, more_elements = _tried(as_samples, x, merged(twice, case))
    except Exception:  # it needs a batch of its own size
        by_sample = by_sample and constraint.risk is not None
    else:
        by_sample = by_sample and more_rows == 2 * count
        # The work may grow faster than the batch, as it does over all pairs of samples.
        power = max(1.0, math.log2(more_elements / elements))
        most_samples = int(count * (_ELEMENTS / elements) ** (1 / power))
    _check_risk(constraint, by_sample)
    risk = constraint.risk or Mean()
    return replace(
        constraint, varies=True, risk=risk, by_sample=by_sample, most_samples=most_samples
    )


def _tried(constraint: NamedConstraint, x: Named, xi: Any) -> tuple[int, int]:
    """The length of the first axis that it returns, or 0, and the numbers that it computes."""
    with Recorder() as recorder:
        values = constraint.returned(x, x, xi)
    return len(values) if values.ndim else 0, max(recorder.elements, 1)


def _check_risk(constraint: NamedConstraint, by_sample: bool) -> None:
    risk = constraint.risk
    if isinstance(risk, Worst) or (risk is None and by_sample):
        problem = (
            "would have to hold for every sample, which minibatches cannot show. Return its mean "
            "over the batch, or limit its tail with Constraint(fn, risk=CVaR(level))"
        )
    elif risk is not None and risk.weight and not by_sample:
        problem = (
            f"must return a value for each sample along its first axis, for {risk} to be taken "
            "over them; leave out its mean"
        )
    else:
        return
    raise GameError(f"{constraint.label} {problem}", constraint.function)
