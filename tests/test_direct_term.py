"""A design's D, which follows the coefficients of the system's own devices."""

import pickle
import warnings

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from small_meshes import thermal
from truth import full, loop_cost

import control_sac as sac

pytestmark = pytest.mark.filterwarnings("error:.*direct term")
WEIGHTS = sac.LQGWeights(10, 0.1, 1, 0.01, QI=1)


def mass(stiffness=50.0):
    """Two forces. The accelerometer's row of C is a mix of the other two, but its D is not."""
    A, B = np.array([[0, 1], [-stiffness, -3]]), np.array([[0, 0], [3.0, 1]])
    return ct.ss(A, B, np.vstack([np.eye(2), A[1]]), np.vstack([0 * B, B[1]]))


def own_bases(plant):
    return {"actuator_basis": plant.B, "sensor_basis": plant.C}


def built(plant, design):
    """The real plant: the system between the design's two mixing matrices."""
    return design.C_coefficients * plant * design.B_coefficients


@pytest.mark.parametrize("dt", [0, 0.05])
@pytest.mark.parametrize("counts", [{}, {"n_actuators": 1, "n_sensors": 2}])
def test_the_controller_is_right_on_the_real_plant(dt, counts, tmp_path):
    plant = mass().sample(dt) if dt else mass()
    design = sac.lqg_configure(plant, WEIGHTS, "low_rank", **own_bases(plant), **counts)
    design.save(tmp_path / "d.mat")
    for own in (design, sac.load_design(tmp_path / "d.mat"), pickle.loads(pickle.dumps(design))):
        real = built(plant, own)
        assert real.D.any()
        assert_allclose(own.plant.D, real.D)
        weights = full(WEIGHTS, 2, real.ninputs, real.noutputs)
        assert_allclose(loop_cost(real, own.controller, weights), design.lqg_cost, rtol=1e-6)
    small = design.reduced()
    assert_allclose(small.plant.D, built(plant, small).D, atol=1e-9)


def test_the_start_is_the_system_itself():
    plant = mass()
    design = sac.lqg_configure(plant, WEIGHTS, **own_bases(plant), max_iter=0, tol=1e9)
    assert_array_equal(design.plant.D, plant.D)


def test_each_design_of_a_curve_has_its_own():
    plant = mass()
    held = {"B_constraints": sac.Fixed(plant.B), "sensor_basis": plant.C}
    for design in sac.lqg_tradeoff(plant, WEIGHTS, "structured", gammas=[1e-3, 0.1], **held):
        assert_allclose(design.plant.D, design.C_coefficients @ plant.D)


def test_each_case_has_its_own():
    plants = {"soft": mass(), "light": mass(80) * np.diag([2.0, 3])}
    bases = {"actuator_basis": [p.B for p in plants.values()]}
    bases["sensor_basis"] = [p.C for p in plants.values()]
    design = sac.lqg_configure(
        plants, WEIGHTS, "structured", n_sensors=2, failures=(0, 1), tol=0.1, **bases
    )
    for name, plant in plants.items():
        D = built(plant, design).D
        assert_allclose(design.cases[name].plant.D, D)
        assert_allclose(design.cases[f"{name} without y[0]"].plant.D, D[1:])


def test_a_mesh_has_its_own():
    (E, A, B, C), weights = thermal(40)
    plant = sac.sparss(A, B, C, D := np.array([[1.0, 0], [2, 3]]), E=E)
    bases = {"actuator_basis": B, "sensor_basis": C}
    design = sac.lqg_configure(plant, weights, "structured", gamma=1e-6, tol=0.1, **bases)
    assert design.plant.D.any()
    assert_allclose(design.plant.D, design.C_coefficients @ D @ design.B_coefficients)


@pytest.mark.parametrize("basis", [False, True])
def test_a_tracked_sensor_keeps_its_row(basis):
    plant = ct.ss([[-1, 1], [0, -2]], [[0], [1]], [[1, 0], [0, 1], [1, 1]], [[0], [1], [0.5]])
    gain = 2.0 if basis else 1.0
    held = {"B_constraints": sac.Fixed(gain if basis else plant.B), "sensor_basis": plant.C}
    held["actuator_basis"] = plant.B if basis else None
    design = sac.lqg_configure(plant, WEIGHTS, "structured", n_sensors=2, track=2, **held)
    real = design.C_coefficients * plant * gain
    assert design.C_coefficients[0].tolist() == [0, 0, 1]
    assert_allclose(design.plant.D, real.D)
    assert_allclose(design.lqg_cost, sac.lqg_cost(real, WEIGHTS, track=0))


def test_tracking_through_a_direct_term_that_moves_is_refused():
    plant = mass()
    with pytest.raises(ValueError, match=r"track names 'y\[2\]'.*actuator_basis"):
        sac.lqg_configure(plant, WEIGHTS, track=2, **own_bases(plant))
    design = sac.lqg_configure(plant, WEIGHTS, "structured", track=0, **own_bases(plant))
    assert_allclose(design.plant.D, built(plant, design).D)


def test_otherwise_it_is_kept_with_a_warning():
    plant = mass()
    held = {"B_constraints": sac.Fixed(plant.B)}
    with pytest.warns(UserWarning, match="changed the sensors of.*direct term.*With sensor_basis"):
        design = sac.lqg_configure(plant, WEIGHTS, "structured", **held)
    assert_array_equal(design.plant.D, plant.D)
    with pytest.warns(UserWarning, match="direct term.*With actuator_basis=sys.B, D"):
        sac.lqg_tradeoff(plant, WEIGHTS, "structured", gammas=[0.1], sensor_basis=plant.C)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        design = sac.lqg_configure(plant, WEIGHTS, C_constraints=sac.Fixed(plant.C), **held)
    assert_array_equal(design.plant.D, plant.D)
