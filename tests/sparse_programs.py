"""Sparse quadratic programs: minimise x·Px/2 + c·x with Ax = b, Gx ≤ h and bounds on x."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch

import torchvi as vi


class Program(NamedTuple):
    P: sp.coo_array  # both triangles
    c: np.ndarray
    A: sp.coo_array
    b: np.ndarray
    G: sp.coo_array
    h: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def objective(self, x):
        return x @ (self.P @ x) / 2 + self.c @ x

    def violation(self, x):
        rows = np.r_[abs(self.A @ x - self.b), self.G @ x - self.h, self.lower - x, x - self.upper]
        return rows.max()


def by_index_add(matrix):
    matrix = sp.coo_array(matrix)
    row, column = (torch.from_numpy(each).long() for each in (matrix.row, matrix.col))
    values = torch.from_numpy(matrix.data).double()
    return lambda x: x.new_zeros(matrix.shape[0]).index_add(0, row, values * x[column])


def by_sparse_matrix(matrix):
    matrix = sp.coo_array(matrix)
    places = torch.from_numpy(np.stack([matrix.row, matrix.col])).long()
    values = torch.from_numpy(matrix.data).double()
    tensor = torch.sparse_coo_tensor(places, values, matrix.shape, check_invariants=True).coalesce()
    return lambda x: tensor @ x


def as_game(program, product=by_index_add):
    P, A, G = (product(matrix) for matrix in (program.P, program.A, program.G))
    c, b, h = (torch.from_numpy(vector) for vector in (program.c, program.b, program.h))
    rows = {}
    if len(b):
        rows["equal"] = vi.Constraint(lambda x, xi: A(x["x"]) - b, equal=True)
    if len(h):
        rows["below"] = lambda x, xi: G(x["x"]) - h
    player = vi.Player(
        lambda x, xi: x["x"] @ (P(x["x"]) / 2 + c),
        vi.Box(program.lower, program.upper),
        shape=len(c),
        constraints=rows,
    )
    return vi.Game({"x": player})


def planted(size, seed, *, curved=0.5):
    """A banded program with a known minimum. It is degenerate, and some of its rows repeat.

    The share `curved` of the variables enter the quadratic term. Gives it, and a solution.
    """
    random = np.random.default_rng(seed)

    def banded(count, entries):
        row = np.arange(count).repeat(entries)
        column = (row * size // max(count, 1) + random.integers(0, 12, len(row))) % size
        values = random.normal(size=len(row)) * 10 ** random.uniform(-1, 1, count)[row]
        return sp.csr_array((values, (row, column)), (count, size))

    factor = banded(int(curved * size), 3)
    A = banded(size // 3, 4)
    A = sp.vstack([A, A[:5]])
    G = banded(size // 2, 3)
    x = random.uniform(0, 10, size) * (random.random(size) < 0.6)
    is_tight = random.random(G.shape[0]) < 0.5
    prices = random.random(G.shape[0]) * (is_tight & (random.random(G.shape[0]) < 0.8))
    pushes = random.random(size) * (x == 0)
    P = factor.T @ factor
    c = pushes - P @ x - A.T @ random.normal(size=A.shape[0]) - G.T @ prices
    h = G @ x + ~is_tight * random.random(G.shape[0])
    return Program(P, c, A, A @ x, G, h, np.zeros(size), np.full(size, 20.0)), x
