"""The Cournot capacity market as its hand-derived potential, for Clarabel and PIQP."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

INVEST, FUEL, RAMP = np.array([600.0, 300, 120, 250]), np.array([10.0, 35, 80, 0]), (0.02, 0.1)


def potential(days: int) -> tuple[Any, np.ndarray, Any]:
    """Minimise v·Pv/2 + c·v over v ≥ 0 with Gv ≤ 0. It is (K, then q by day, firm and hour)."""
    day, hour = np.arange(1, days + 1)[:, None], np.arange(24)
    profile = 1 + 0.25 * np.sin(2 * np.pi * (hour - 8) / 24)
    demand = 300 * profile * (0.7 + 0.6 * (0.618034 * day % 1))
    available = np.ones((days, 4, 24))
    available[:, 3] = 0.1 + 0.8 * ((0.414214 * day + 0.05 * hour) % 1)
    each = sp.eye_array(days)
    curvature = sp.kron(each, sp.kron(0.05 * (1 + np.eye(4)), sp.eye_array(24), "csr"), "csr")
    linear = np.r_[days * INVEST, (FUEL[:, None] - demand[:, None]).ravel()]
    sizes = available.reshape(-1, 1) * np.tile(np.eye(4).repeat(24, 0), (days, 1))
    change = sp.kron(each, sp.csr_array(np.kron(np.eye(2, 4), np.diff(np.eye(24), axis=0))), "csr")
    ramps = sp.csr_array(np.tile((np.eye(2, 4) * np.c_[list(RAMP)]).repeat(23, 0), (days, 1)))
    rows = [[sp.csr_array(-sizes), sp.eye_array(96 * days)], [-ramps, change], [-ramps, -change]]
    whole = sp.block_diag([sp.csr_array((4, 4)), curvature])
    return sp.csc_matrix(sp.triu(whole)), linear, sp.csc_matrix(sp.block_array(rows))


def with_clarabel(days: int) -> Callable[[], tuple[np.ndarray, float]]:
    import clarabel

    curvature, linear, rows = potential(days)
    rows = sp.csc_matrix(sp.vstack([rows, -sp.eye_array(len(linear))]))
    settings, cones = clarabel.DefaultSettings(), [clarabel.NonnegativeConeT(rows.shape[0])]
    settings.verbose, settings.max_threads = False, 1

    def run() -> tuple[np.ndarray, float]:
        zeros = np.zeros(rows.shape[0])
        found = clarabel.DefaultSolver(curvature, linear, rows, zeros, cones, settings).solve()
        return np.array(found.x[:4]), found.solve_time

    return run


def with_piqp(days: int) -> Callable[[], tuple[np.ndarray, float]]:
    import piqp

    curvature, linear, rows = potential(days)

    def run() -> tuple[np.ndarray, float]:
        began, solver = time.perf_counter(), piqp.SparseSolver()
        solver.setup(curvature, linear, G=rows, h_u=np.zeros(rows.shape[0]), x_l=0 * linear)
        solver.solve()
        return solver.result.x[:4].copy(), time.perf_counter() - began

    return run
