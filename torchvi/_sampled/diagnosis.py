"""Says why a run stopped being finite, and what to do about it."""

from torch import Tensor

from .._noise.draws import Draws
from .problem import Problem
from .remedies import AUTO, Steering
from .undefined import why_undefined

# A point that has outgrown its start, or 1, by this factor is itself the cause of an overflow.
BLOWN_UP = 1e6
# The map points outwards if −F·x is over this share of its terms.
_OUTWARD = 0.01
# Its pull levels off if it grows by less than this where the point is doubled.
_LEVEL = 1.5


def diagnose(
    problem: Problem,
    step: int,
    failed: Tensor,
    x: Tensor,
    symptom: Tensor,
    draws: Draws,
    steering: Steering = AUTO,
) -> str:
    """`x` is where the map was evaluated, and `symptom` is not finite where the trouble showed."""
    run = int(failed.int().argmax())
    point = problem.space.gather(x)[run : run + 1]
    position = int(problem.space.gather(symptom)[run].isfinite().int().argmin())
    single = problem.alone.first_run(run)
    draws = tuple(leaf[:, run : run + 1] for leaf in draws)
    where = f"at step {step}" + (f" of run {problem.my_runs.start + run}" * (problem.all_runs > 1))
    if single.team.any(any(leaf.isnan().any() for leaf in draws)):
        return _bad_noise("NaN", where)
    if point.abs().max() > BLOWN_UP * single.start.abs().max().clamp(min=1):
        return runaway(single, point, int(point.abs().argmax()), where, steering)
    if single.team.any(any(leaf.isinf().any() for leaf in draws)):
        return _bad_noise("infinite", where)
    with problem.work.uncounted():
        return why_undefined(single, point, position, draws or single.example_draws(), where)


def _bad_noise(what: str, where: str) -> str:
    return (
        f"The noise gave a sample that is {what} {where}. Mend noise=, for instance where it takes "
        "the logarithm or the root of a number that can be negative."
    )


def runaway(single: Problem, x: Tensor, position: int, where: str, steering: Steering) -> str:
    """For the whole point `x` of a problem's one run."""
    who = single.formulation.describe(position)
    words = f"The iterates blew up: {who} reached {float(x[0, position].abs()):.1e} {where}."
    # Nearer in, the map has not yet overflowed.
    near = BLOWN_UP * single.start.abs().max().clamp(min=1) / x.abs().max()
    x = single.space.project(near.clamp(max=1) * x)
    pushes = _map_at(single, x) * x
    if pushes.sum() < -_OUTWARD * pushes.abs().sum():
        auto = ', or try method="auto", which can find one that repels the steps'
        return (
            f"{words} The map itself pushes it outwards, so the game may have no equilibrium. "
            f"{_check_the_sign(single)}, or bound the domain{auto * (not steering.is_auto)}."
        )
    if steering.stepsize:
        return f'{words} Use a smaller {steering.stepsize}, or method="auto".'
    return f"{words} Bound the domain" + ("." if steering.is_auto else ', or use method="auto".')


def unbounded(problem: Problem, run: int, x: Tensor) -> str:
    """`x` is a far point of that run, where the costs alone push it further out."""
    single = problem.first_run(run)
    x = problem.layout.padded(x[None, : problem.layout.decisions])
    position = int(x.abs().argmax())
    far, nearer = (_map_at(single, single.space.project(at))[0, position] for at in (x, x / 2))
    # The pull ηx overcomes, for any η, only one that grows more slowly than the decision.
    levels_off = bool(far.abs() <= _LEVEL * nearer.abs())
    last = "bound the domain, or add regularization=" if levels_off else "or bound the domain"
    return (
        f"The decision of {problem.formulation.describe(position)} grows without bound: it reached "
        f"{float(x.abs().max()):.1e}, and no equilibrium was found. {_check_the_sign(problem)}, "
        f"{last}{' to the game' * levels_off}."
    )


def _map_at(single: Problem, x: Tensor) -> Tensor:
    draws = single.example_draws()
    if single.by_values:
        # The examples are not perturbed, and so show no slope. Along x, only F·x is right.
        draws = (*draws[:-1], (x / x.norm()).expand(*draws[-1].shape[:2], -1))
    with single.work.uncounted():
        return single.oracle(x, draws)


def _check_the_sign(problem: Problem) -> str:
    return f"Check the sign of {'its cost' if problem.game._has_costs else 'the map'}"
