"""Sparse factors, by the supernodal library and by its fallback."""

import multiprocessing
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from small_meshes import bar, beam, thermal

import control_sac as sac
from control_sac.linalg import memory, sparse, superlu, supernodal


@pytest.fixture(params=["supernodal", "SuperLU"])
def library(request, monkeypatch):
    if request.param == "SuperLU":
        monkeypatch.setattr(supernodal, "rslab", None)


@pytest.mark.parametrize("wind", [0, 30])
@pytest.mark.parametrize("shift", [0.0, 3.0, 2 + 50j])
def test_solves_agree_with_dense_ones(library, wind, shift):
    E, A = bar(60, wind=wind)
    analysis = pickle.loads(pickle.dumps(sparse.Analysis(E, A)))
    factor, M = analysis.factor(shift, -1.0), (shift * E - A).toarray()
    block = np.random.default_rng(0).standard_normal((60, 3))
    assert_allclose(M @ factor.solve(block), block, atol=1e-10)
    assert_allclose(M.T @ factor.solve(block, transpose=True), block, atol=1e-10)


def test_negative_eigenvalues_are_counted(library):
    M, K = beam(20)
    squares = np.sort(np.linalg.eigvals(np.linalg.solve(M.toarray(), K.toarray())).real)
    analysis = sparse.Analysis(K, M)
    for count in (0, 1, 7):
        assert analysis.factor(1.0, -0.9 * squares[count]).negative_eigenvalues() == count


def test_singular_and_definite_do_not_depend_on_units(library):
    E, A = bar(300, loss=0)
    units = sp.diags_array(10 ** np.random.default_rng(0).uniform(-9, 9, 300))
    assert sparse.is_singular(units @ A) and not sparse.is_singular(units @ (A - E))
    assert sparse.is_definite(units @ E @ units) and sparse.is_definite(units @ (E - A) @ units)
    assert not sparse.is_definite(-A) and not sparse.is_definite(-A - 1e-3 * E)
    assert not sparse.is_definite(sp.csr_array([[1, 1, -1], [1, 1, 1], [-1, 1, 1.0]]))


def test_a_factor_that_fails_its_residual_is_replaced(monkeypatch):
    monkeypatch.setattr(supernodal.Supernodal, "solve", lambda self, block, _: block)
    M, load = -bar(30)[1], np.ones((30, 1))
    assert_allclose(M @ sparse.factored(M).solve(load), load)


def test_no_matrix_is_analyzed_or_factored_twice(monkeypatch):
    analyses, factors = [], []

    def counting(kind, seen):
        make = kind.__init__
        monkeypatch.setattr(kind, "__init__", lambda *args: seen.append(args) or make(*args))

    counting(supernodal.Symbolic, analyses)
    counting(supernodal.Supernodal, factors)
    (E, A, B, C), weights = thermal(3000)
    sac.lqg_select(sac.sparss(A, B, C, E=E), weights)
    assert len(analyses) == 1
    assert len({M.data.tobytes() for _, _, M, _ in factors}) == len(factors) <= 8


def test_a_result_does_not_depend_on_the_library_or_on_the_memory(monkeypatch):
    (E, A, B, C), weights = thermal(3000, wind=3)
    expected = sac.lqg_cost(sac.sparss(A, B, C, E=E), weights)
    monkeypatch.setattr(supernodal, "rslab", None)
    monkeypatch.setattr(memory, "available", lambda: 0)  # so only the last factor is kept
    assert_allclose(sac.lqg_cost(sac.sparss(A, B, C, E=E), weights), expected, rtol=1e-6)


def test_too_little_memory_is_not_a_singular_matrix(library, monkeypatch):
    def fail(*_, **__):
        raise RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc()")

    monkeypatch.setattr(memory, "available", lambda: 1000)
    monkeypatch.setattr(superlu, "splu", fail)
    (E, A, B, C), weights = thermal()
    with pytest.raises(MemoryError, match=r"520 rows.*Coarsen"):
        sac.lqg_cost(sac.sparss(A, B, C, E=E), weights)


KEEPS_A_FACTOR = """
import sys, scipy.sparse as sp
from control_sac.linalg.superlu import SuperLU
sys.setswitchinterval(60)  # so that the factor's thread runs only if it is waited for
kept = SuperLU(sp.eye_array(5, format="csc"))
"""


def test_a_script_that_ends_with_a_factor_in_memory_exits_cleanly():
    command, root = [sys.executable, "-c", KEEPS_A_FACTOR], Path(sac.__file__).parents[1]
    done = subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=50)
    assert (done.returncode, done.stderr) == (0, "")


def mesh_cost():
    (E, A, B, C), weights = thermal()
    return sac.lqg_cost(sac.sparss(A, B, C, E=E), weights)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_does_not_hang():
    expected = mesh_cost()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert_allclose(pool.apply_async(mesh_cost).get(60), expected, rtol=1e-6)
