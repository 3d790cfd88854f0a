"""Dense LU, sparse LU and GMRES agree with a Jacobian that is written down by hand."""

import pytest
import torch
from support import close

import torchvi as vi
from torchvi._linear.matrix import Scaled
from torchvi._linear.system import Systems
from torchvi._problem.problem import Problem


def chain(size):
    """F = x³ + 4x − the next x + the mean of the first two, whose columns are crowded."""

    def cost(own, x, xi):
        return own**4 / 4 + 2 * own**2 + own * (x["p"][:2].mean() - x["p"].roll(-1))

    return vi.Game({"p": vi.Population(cost, count=size, price_taking=True)})


def by_hand(x):
    matrix = torch.diag(3 * x**2 + 4) - torch.eye(len(x)).roll(1, 1)
    matrix[:, :2] += 0.5
    return matrix


@pytest.mark.parametrize(
    ("size", "frugal", "form"),
    [(20, False, "dense"), (400, False, "sparse"), (1500, True, "products")],
)
def test_each_form_multiplies_and_solves(size, frugal, form):
    torch.manual_seed(0)
    system = Systems(Problem(chain(size), torch.empty(0), runs=2), frugal=frugal).lifted()
    z, rhs, rows, columns, diagonal = torch.rand(5, 2, size) + 0.5
    matrix, expected = system.linearize(z)[1], torch.stack([by_hand(x) for x in z])
    scaled = rows[..., None] * expected * columns[:, None] + torch.diag_embed(diagonal)
    equations = Scaled(matrix, rows, columns, diagonal, 0.0)
    assert system.form == form
    for transposed in (False, True):
        plain, whole = (m.mT if transposed else m for m in (expected, scaled))
        close(matrix.times(rhs, transposed=transposed), (plain @ rhs[..., None])[..., 0], 1e-10)
        close(equations.solve(rhs, transposed=transposed), torch.linalg.solve(whole, rhs), 1e-6)


def test_an_entry_that_was_zero_when_the_pattern_was_found():
    game = vi.Game.from_map(lambda x, xi: x + (x.roll(7) - 50).relu() ** 2, shape=400)
    system = Systems(Problem(game, torch.empty(0))).lifted()
    v = torch.arange(400.0)[None]
    assert system.form == "sparse"
    close(system.linearize(torch.full((1, 400), 51.0))[1].times(v), v + 2 * v.roll(7), 1e-12)


def test_each_row_has_a_name():
    players = {
        "mix": vi.Player(lambda x, xi: (x["mix"][0] - 0.3).abs(), vi.Simplex(), shape=2),
        "crowd": vi.Population(lambda own, x, xi: own**2, count=2),
    }
    game = vi.Game(players, shared=lambda x: x["crowd"].sum())
    unknowns = Systems(Problem(game, torch.empty(0))).lifted().flat.unknowns
    assert [unknowns.describe(row) for row in range(3, unknowns.size)] == [
        "player 'crowd' (member 1)",
        "shared constraint 0",
        "row 0 of the domain of player 'mix'",
        "the kink of abs in player 'mix'",
    ]
