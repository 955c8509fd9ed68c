"""The real harold package, which needs an older NumPy: `.ci/run` gives it an environment."""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pages import run_page
from truth import REACTOR, START, WEIGHTS

import control_sac as sac

harold = pytest.importorskip("harold", reason="harold is not installed")


@pytest.mark.parametrize("dt", [None, 0.1])
def test_models_go_in_and_controllers_come_back(dt):
    matrices = (
        REACTOR * (dt or 1) + np.eye(4) * bool(dt),
        START["B0"][:, :2],
        START["C0"][:1],
        np.zeros((1, 2)),
    )
    design = sac.lqg_configure(harold.State(*matrices, dt=dt), WEIGHTS)
    assert design.total_cost == sac.lqg_configure(ct.ss(*matrices, dt or 0), WEIGHTS).total_cost
    plant, controller = (
        harold.State(*ct.ssdata(system), dt=system.dt or None) for system in design
    )
    loop = harold.feedback(plant, controller, negative=False)
    assert loop.SamplingPeriod == dt
    assert_allclose(np.poly(loop.a), np.poly(design.closed_loop.A), rtol=1e-8)


def test_models_without_meaningful_states_are_refused():
    with pytest.raises(TypeError, match="Pass a StateSpace"):
        sac.lqg_configure(harold.Transfer(1, [1, 1]), WEIGHTS)
    with pytest.raises(ct.ControlDimension, match="empty"):
        sac.lqg_configure(harold.State(REACTOR), WEIGHTS)  # a static gain


def test_the_manuals_page_runs():
    assert run_page("docs/harold.md")["loop"].poles.real.max() < 0
