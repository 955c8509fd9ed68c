"""Warnings about a design offer only remedies that the user has not applied."""

import control as ct
import numpy as np
import pytest
from truth import REACTOR, START, WEIGHTS

import control_sac as sac

B = np.array([[1.0, 0], [1, 1]])
PLANT = ct.ss(np.diag([-1.0, -2]), B, np.eye(2), 0, inputs=["p", "q"])


@pytest.mark.parametrize(
    ("given", "advice"),
    [
        (None, "pass Fixed or a Pattern in B_constraints"),
        (sac.Pattern(allowed=B), "pass Fixed in B_constraints"),
        (sac.Fixed(B, where=[[False, True]]), "fix their entries too in B_constraints"),
    ],
)
def test_how_to_hold_a_named_device(given, advice):
    with pytest.warns(UserWarning, match=f"'p'.*To hold some, {advice}.$"):
        sac.lqg_configure(PLANT, (1, 0.1, 1, 0.1), B_constraints=given)


def test_a_stall_blames_only_gains_that_are_unbounded():
    with pytest.warns(sac.ConvergenceWarning, match="NormLimit to C_constraints.$") as caught:
        sac.lqg_configure(REACTOR, WEIGHTS, **START, tol=1e-300, B_constraints=sac.NormLimit(9))
    assert "rho" not in str(caught[0].message)


def test_a_side_that_is_held_at_zero_is_not_blamed_on_gamma():
    with pytest.warns(UserWarning, match="B_constraints hold every entry at zero"):
        sac.lqg_configure([[-1]], (1, 1, 1, 1), B_constraints=sac.Fixed(0))


@pytest.mark.parametrize(
    ("gains", "failures", "lost"), [([1, 0], 1, "gps"), ([1, 2], 2, "gps, baro")]
)
def test_the_devices_that_must_not_fail_are_named(gains, failures, lost):
    C = np.c_[[0, gains[0], 0, gains[1], 0], [1, 0, 2, 1, 3]]
    plant = ct.ss([[0, 1], [0, -1]], [[0], [1]], C, 0, outputs=["a", "gps", "b", "baro", "c"])
    with pytest.raises(sac.NotStabilizableError, match=f"without {lost}'.*Add a second sensor"):
        sac.lqg_select(plant, (1, 1, 1, 1), n_sensors=failures + 1, failures=(0, failures))
