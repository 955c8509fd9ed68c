"""MATLAB's conventions, against GNU Octave."""

import json
from pathlib import Path

import control as ct
import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose
from truth import REACTOR, START

from control_sac.matlab import lqg, lqgconfig

CASES = json.loads((Path(__file__).parent / "data" / "octave_lqg.json").read_text())


@pytest.mark.parametrize("case", CASES, ids=[case["kind"] for case in CASES])
def test_regulator_matches_octaves(case):
    current = ["current"] * (case["kind"] == "current")
    reg = lqg(ct.ss(*case["plant"], case["Ts"]), case["QXU"], case["QWV"], *current)
    assert reg.dt == case["Ts"]
    for own, expected in zip(ct.ssdata(reg), case["regulator"]):
        assert_allclose(own, expected, atol=1e-9)


def test_lqgconfig_is_the_same_design(sparse_design):
    QXU, QWV = np.diag([1] * 4 + [0.1] * 4), np.diag([0.01] * 4 + [0.1] * 4)
    plant, reg, info = lqgconfig(REACTOR, QXU, QWV, "sparse", 0.01, **START)
    assert info.total_cost == sparse_design.total_cost
    assert_allclose(reg.A, lqg(plant, QXU, QWV).A)
    plant, _, _ = lqgconfig(REACTOR, QXU[:5, :5], QWV[:6, :6])
    assert (plant.ninputs, plant.noutputs) == (1, 2)


@pytest.mark.parametrize(
    ("QWV", "error", "message"),
    [
        (np.eye(3), ct.ControlDimension, "QWV has shape.*2 in all"),
        ([[1, 0.5], [0, 1]], ValueError, "QWV is not symmetric"),
        (la.block_diag(1, 0), ValueError, "QWV.*RN is singular"),
    ],
)
def test_errors_name_matlabs_arguments(QWV, error, message):
    with pytest.raises(error, match=message):
        lqg(ct.ss(1, 1, 1, 0), np.eye(2), QWV)
