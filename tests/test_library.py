"""`auto`, with no option set, on problems whose answers are found without torchvi."""

import games
import pytest
from library import CASES
from support import close

import torchvi as vi

NOT_CONVEX = {"logit_pricing", "gravel_box", "rosenbrock"}
# These are convex, but not by the rules of the proof.
NOT_PROVED = {
    "internet_switching",
    "capped_oligopoly_tight",
    "capped_oligopoly_loose",
    "tullock",
    "hs112",
    "huber_where",
}


def error_of(case, result):
    return case.error({name: x.numpy() for name, x in result.x.items()})


@pytest.mark.parametrize("name", CASES)
def test_the_library_is_solved(name):
    result = vi.solve(CASES[name].build())
    assert result.status == "converged", result.message
    assert error_of(CASES[name], result) < 1e-6
    assert result.optimality == ("local" if name in NOT_CONVEX | NOT_PROVED else "global")


@pytest.mark.parametrize("name", list(CASES)[::4])
def test_an_unfinished_run_does_not_understate_its_error(name):
    result = vi.solve(CASES[name].build(), steps=4)
    # The result's error is relative to the player's size, and the library's to the largest.
    assert error_of(CASES[name], result) <= 1.01 * result.error + 1e-7


@pytest.mark.parametrize("ramps_by_abs", [False, True])
def test_the_capacity_market_written_flat(ramps_by_abs):
    result = vi.solve(games.capacity_market(10, ramps_by_abs))
    assert result.status == "converged"
    close([x[0] for x in result.x.values()], [1343.2368, 1370.2213, 1181.5468, 2898.5012], 1e-3)
