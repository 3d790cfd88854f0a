"""What an answer is worth, in words: who is not proved convex, what was searched, and who gains."""

from torch import Tensor

from .._methods.base import Claim, Dynamics, Flaw, Method
from .._responses.exploring import Searched
from .._responses.gains import slack
from .._runtime.vectors import finite
from .._sampled.problem import Problem

# So many players are named.
_NAMED = 3


def local_caveat(unproved: list[str], unsearched: list[str], searched: Searched | None) -> str:
    """`unsearched` are those of the `unproved` players whose costs' values mean nothing."""
    words = _not_proved(unproved)
    if searched is None:
        return f"{words}, and no better response was sought."
    words += f". No gain was found by {_tried(searched)}."
    if searched.was_cut_short:
        words += " That search was cut short, as it is dear to keep moves within the constraints."
    if unsearched:
        words += (
            f" The cost of {_listed(unsearched)} was not searched, as its values do not go with "
            "its gradient."
        )
    return words


def recalled_caveat(unproved: list[str]) -> str:
    """For a re-solve that has kept to an equilibrium which was searched before."""
    return (
        f"{_not_proved(unproved)}. The wide search for better responses was left out, as an "
        "earlier answer had withstood it; search=True repeats it. No player's cost was found to "
        "curve downwards, or to be lower at the other minima that are known."
    )


def _not_proved(unproved: list[str]) -> str:
    return f" The answer is local: the problem of {_listed(unproved)} is not proved convex"


def hidden_gains(problem: Problem, costs: list[Tensor]) -> str:
    """What a search could not have seen. A large constant in a cost makes that much."""
    largest = max((float(finite(cost).abs().max()) for cost in costs), default=0.0)
    least = 2 * slack(problem) * largest
    return f" Rounding hides gains under {least:.1g}." if least else ""


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _NAMED} more" * (len(names) > _NAMED)
    return "player" + "s" * (len(names) > 1) + " " + ", ".join(map(repr, names[:_NAMED])) + more


def _tried(searched: Searched) -> str:
    def some(done: int, total: int, everything: str, things: str) -> str:
        return everything if done == total else f"{done:,} of {total:,} {things}"

    kinds = [
        some(*searched.singles, "each variable", "variables") + " alone up to its bounds",
        "joint moves of every length",
    ]
    if searched.thresholds[1]:
        each = some(*searched.thresholds, "each kink and jump", "kinks and jumps")
        kinds.append(f"both sides of {each}")
    words = f"{searched.moves:,} moves ({', '.join(kinds)})"
    if not searched.starts:
        return f"{words}, along which the costs are convex"
    done, total = searched.deviators
    whose = f", for the {done:,} most doubtful of {total:,} members" * (done < total)
    return f"{words}, or by best responses from {searched.starts} starts{whose}"


def why_no_equilibrium(
    method: Method, claim: Claim, flaw: Flaw, gains: Tensor | None, run: int
) -> str:
    """For a run in which a player gains. `gains` are (runs, members), if they are known."""
    words = "The point is no equilibrium: "
    if flaw is Flaw.SADDLE and (gains is None or not gains[run].any()):
        words += "a player's cost curves downwards there."
    else:
        words += f"{who_gains(method.problem, gains, run)}."
    if claim.dynamics is None and method.judge.traits.trained:
        return f"{words} This method does not go on from such a move. Try another start=."
    if claim.dynamics is None:
        return f'{words} This method does not go on from such a move, and method="auto" does.'
    if not method.finished:
        return words
    if claim.dynamics[run] == Dynamics.CYCLING:
        return (
            f"{words} Best responses go round in a cycle, so the game may have no pure "
            "equilibrium. For a mixed one, let each player choose probabilities over a fine grid "
            "of its actions, on a Simplex, and pay its expected cost."
        )
    return (
        f"{words} Best responses from there did not settle, so the game may have no pure "
        "equilibrium. If you know of one, pass a start= near it."
    )


def who_gains(problem: Problem, gains: Tensor | None, run: int) -> str:
    if gains is None or not gains[run].any():
        return "a player gains by moving alone"
    who = _member(problem, int(gains[run].argmax()))
    return f"{who} gains {float(gains[run].max()):.4g} by moving alone"


def _member(problem: Problem, member: int) -> str:
    """`member` is numbered over all the players."""
    for block in problem.layout.players:
        if member < block.members:
            break
        member -= block.members
    return f"player {block.name!r}" + f" (member {member})" * (block.members > 1)
