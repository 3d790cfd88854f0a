"""The linear solvers and the counts of their fill, against dense autograd and LAPACK."""

import signal
import threading
import time
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
import sparse_programs
import torch
from support import close

import torchvi as vi
from torchvi._linear import analysis, jacobians, ordering, superlu
from torchvi._linear.equations import Equations
from torchvi._linear.jacobians import Form
from torchvi._linear.ldl import LDL
from torchvi._linear.systems import Systems
from torchvi._mcp.derivative import dense_jacobian
from torchvi._sampled.problem import Problem


def chain(size):
    """F = x³ + 4x − the next x + the mean of all, which is a wide sum."""

    def cost(own, x, xi):
        return own**4 / 4 + 2 * own**2 + own * (x["p"].mean() - x["p"].roll(-1))

    return vi.Game({"p": vi.Population(cost, count=size, price_taking=True)})


def by_hand(x):
    return torch.diag(3 * x**2 + 4) - torch.eye(len(x)).roll(1, 1) + 1 / len(x)


def system_of(game, runs=1):
    return Systems(Problem(game, torch.empty(0), runs=runs)).get()


def solver_of(system):
    return system.jacobians._sparse[1].solver


def check_solves(matrix, expected, tolerance):
    rhs, rows, columns, diagonal = torch.rand(4, *expected.shape[:2]) + 0.5
    scaled = rows[..., None] * expected * columns[:, None] + diagonal.diag_embed()
    equations = Equations(matrix, rows, columns, diagonal, 0.0)
    for transposed in (False, True):
        plain, whole = (m.mT if transposed else m for m in (expected, scaled))
        close(matrix.times(rhs, transposed=transposed), (plain @ rhs[..., None])[..., 0], 1e-10)
        wanted = torch.linalg.solve(whole, rhs)
        close(equations.solve(rhs, transposed=transposed), wanted, tolerance)
        if not matrix.is_iterative and matrix.checks_itself:
            for factors in (matrix.unpivoted, matrix.pivoted):
                close(factors(rows, columns, diagonal).solve(rhs, transposed), wanted, tolerance)


@pytest.mark.parametrize("runs", [1, 2])
@pytest.mark.parametrize(("size", "form"), [(20, "DENSE"), (400, "SPARSE"), (400, "PRODUCTS")])
def test_each_form_multiplies_and_solves(size, form, runs, monkeypatch):
    if form == "PRODUCTS":
        monkeypatch.setattr(analysis, "free_bytes", lambda device: 0)
    torch.manual_seed(0)
    system = system_of(chain(size), runs)
    z = torch.rand(runs, size) + 0.5
    assert system.jacobians.form is Form[form]
    check_solves(system.linearize(z)[1], torch.stack([by_hand(x) for x in z]), 1e-6)


@pytest.mark.parametrize("runs", [1, 2])
def test_a_symmetric_jacobian_is_factored_as_such(runs):
    torch.manual_seed(0)
    system = system_of(sparse_programs.as_game(sparse_programs.planted(300, 0)[0]), runs)
    z = torch.rand(runs, system.mcp.size)
    assert isinstance(solver_of(system), LDL)
    check_solves(system.linearize(z)[1], dense_jacobian(system.derivative(z), 600), 1e-8)


def test_a_pattern_that_fills_up_is_factored_as_dense():
    torch.manual_seed(0)
    neighbours = torch.randint(800, (800, 40))
    game = vi.Game.from_map(lambda x, xi: 50 * x + x[neighbours].sum(1), shape=800)
    assert isinstance(solver_of(system_of(game)), analysis.Densified)
    assert isinstance(solver_of(system_of(chain(800))), superlu.SuperLU)


@pytest.mark.parametrize("seed", range(8))
def test_the_count_of_fill_is_exact(seed):
    random = np.random.default_rng(seed)
    size = int(random.integers(2, 120))
    marks = random.random((size, size)) < random.uniform(0.002, 0.05)
    marks = marks | marks.T | np.eye(size, dtype=bool)
    found = ordering.ordering(sp.csr_array(marks))
    filled = marks[found.order][:, found.order]
    for k in range(size):
        filled[k:, k:] |= np.outer(filled[k:, k], filled[k, k:])
    counts = np.tril(filled).sum(0)
    assert sorted(found.order) == list(range(size))
    assert (found.entries, found.updates) == (counts.sum(), np.square(counts).sum())


def test_an_entry_that_is_zero_at_the_start():
    game = vi.Game.from_map(lambda x, xi: x + (x.roll(7) - 50).relu() ** 2, shape=400)
    system = system_of(game)
    v = torch.arange(400.0)[None]
    assert system.jacobians.form is Form.SPARSE
    close(system.linearize(torch.full((1, 400), 51.0))[1].times(v), v + 2 * v.roll(7), 1e-12)


def test_each_row_has_a_name():
    players = {
        "mix": vi.Player(lambda x, xi: (x["mix"][0] - 0.3).abs(), vi.Simplex(), shape=2),
        "crowd": vi.Population(lambda own, x, xi: own**2, count=2),
    }
    unknowns = system_of(vi.Game(players, shared=lambda x: x["crowd"].sum())).unknowns
    assert [unknowns.describe(row) for row in range(3, unknowns.size)] == [
        "player 'crowd' (member 1)",
        "shared constraint 0",
        "row 0 of the domain of player 'mix'",
        "the kink of abs in player 'mix'",
    ]


def test_too_little_memory_for_the_factors_is_an_error(monkeypatch):
    monkeypatch.setattr(analysis, "free_bytes", lambda device: 1000)
    monkeypatch.setattr(jacobians.Jacobians, "_blocks", [])
    with pytest.raises(MemoryError, match=r"factoring the Jacobian of [\d,]+ unknowns needs about"):
        vi.solve(sparse_programs.as_game(sparse_programs.planted(600, 0)[0]))


def failing(error):
    def fail(*arguments, **options):
        raise error

    return fail


def symmetric():
    return sparse_programs.as_game(sparse_programs.planted(300, 0)[0])


@pytest.mark.parametrize(
    ("call", "error"),
    [
        ("superlu.splu", RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc()")),
        ("superlu.splu", RuntimeError("SUPERLU_MALLOC failed for buf in doubleMalloc()")),
        ("superlu.splu", SystemError("gstrf was called with invalid arguments")),
        ("superlu.splu", MemoryError()),
        ("ordering.spilu", RuntimeError("SUPERLU_MALLOC t_colptr[]")),
        ("qdldl.Solver", RuntimeError("Error in AMD computation -1")),
        ("qdldl.Solver.update", MemoryError("std::bad_alloc")),
    ],
)
def test_a_failed_allocation_is_not_taken_for_a_singular_matrix(call, error, monkeypatch):
    by_ldl = call.startswith("qdldl")
    monkeypatch.setattr(call if by_ldl else f"torchvi._linear.{call}", failing(error))
    with pytest.raises(MemoryError, match="ing the Jacobian ran out of memory"):
        vi.solve(symmetric()) if by_ldl else vi.solve(chain(400), start={"p": 1.0})


def test_only_a_zero_pivot_means_a_singular_matrix(monkeypatch):
    ones = sp.csc_array(np.ones((2, 2)))
    factors = [
        lambda: superlu.lu_or_none(ones, "NATURAL", 0.0, 1),
        partial(solver_of(system_of(symmetric()))._factor, sp.csc_array(sp.triu(ones))),
    ]
    assert [factor() for factor in factors] == [None, None]
    monkeypatch.setattr(superlu, "splu", failing(RuntimeError("failed to factorize matrix")))
    assert factors[0]() is None
    monkeypatch.setattr(superlu, "splu", failing(RuntimeError("unheard of")))
    monkeypatch.setattr("qdldl.Solver", failing(RuntimeError("unheard of")))
    for factor in factors:
        with pytest.raises(RuntimeError, match="unheard of"):
            factor()


def test_the_elimination_tree_hands_scipy_short_indices(monkeypatch):
    spanning, seen = ordering.minimum_spanning_tree, []
    monkeypatch.setattr(
        ordering, "minimum_spanning_tree", lambda graph: seen.append(graph) or spanning(graph)
    )
    path = sp.csr_array((np.ones(2), np.array([0, 1]), np.array([0, 0, 1, 2])), (3, 3))
    assert list(ordering.elimination_tree(path)) == [1, 2, 3]
    assert seen[0].indices.dtype == seen[0].indptr.dtype == np.int32


@pytest.mark.parametrize("how", ["seconds", "interrupt"])
def test_a_long_factorisation_is_not_waited_for(how, monkeypatch):
    released, returned, factor = threading.Event(), [], superlu.splu

    def stuck(*arguments, **options):
        if how == "interrupt" and not returned:
            signal.raise_signal(signal.SIGINT)
        returned.append(False)
        released.wait(60)
        returned.append(True)
        return factor(*arguments, **options)

    game = chain(400)
    began = time.perf_counter()
    vi.solve(game, start={"p": 1.0})
    allowed = 0.5 + 3 * (time.perf_counter() - began)
    monkeypatch.setattr(superlu, "splu", stuck)
    monkeypatch.setattr(superlu, "BRIEF_SECONDS", 0)
    try:
        if how == "seconds":
            assert vi.solve(game, start={"p": 1.0}, seconds=allowed).status == "budget"
        else:
            with pytest.raises(vi.Interrupted):
                vi.solve(game, start={"p": 1.0})
        assert returned and not any(returned)
    finally:
        released.set()
