"""The LQG controller of a dense plant, as the optimal loop that truncation starts from."""

import contextlib
import math

import numpy as np
from numpy.linalg import LinAlgError
from scipy.optimize import minimize

from .._types import Array
from ..linalg.regulator import Regulator
from ..linalg.riccati import Riccati
from ..lqg.innovations import Innovations, optimal_controller
from ..lqg.limits import GAP
from ..model.closed_loop import close_loop
from ..model.drift import find_drift, observer_matrix
from .cases import Case
from .derivatives import LoopCost


def optimal_loop(case: Case, gap: float = 2 * GAP) -> Innovations:
    """Its cost is one that no controller undercuts. LinAlgError if none stabilizes.

    Under limits the least cost is the largest LQG cost over the terms' multipliers (see
    `lqg/limits.py`), which are sought until the controller's own cost is within `gap` of that.
    """
    if len(case.terms) == 1:
        return weighted_loop(case)
    met: list[tuple[float, Innovations]] = []  # the loop of the least cost, with the best bound

    def dual(roots: Array) -> tuple[float, Array]:
        """-log of the bound, in variables whose squares are the multipliers, and its gradient."""
        total = roots @ roots
        # A limit that does not bind keeps a small multiplier, since a command needs some weight.
        shares = (1 - GAP) * roots**2 / total + GAP / len(roots)
        plant = case.weighted(shares)._replace(offset=float(shares @ case.offsets))
        loop = weighted_loop(case._replace(plant=plant))
        costs = _term_costs(case, loop)
        cost, best = min([*met, (costs.max(), loop)], key=lambda pair: pair[0])
        bound = max([loop.cost, *(own.cost for _, own in met)])
        met[:] = [(cost, best._replace(cost=bound))]
        if cost <= (1 + gap) * bound:
            raise StopIteration
        return -math.log(loop.cost), 2 * roots * (1 - costs / (shares @ costs)) / total

    with contextlib.suppress(StopIteration):
        try:
            minimize(dual, np.ones(len(case.terms)), jac=True, method="BFGS", tol=gap**2)
        except LinAlgError:  # multipliers so uneven that the Riccati equation fails
            if not met:
                raise
    return met[0][1]


def _term_costs(case: Case, loop: Innovations) -> Array:
    """Under the loop's own controller."""
    plant = case.plant.shifted._replace(A=loop.A)  # which has unseen drift damped
    closed = close_loop(plant, optimal_controller(loop))
    if not loop.drifts:
        return LoopCost(case._replace(plant=plant), optimal_controller(loop)).costs
    each = (closed._replace(plant=plant.with_weight(W)._replace(offset=0)) for W in case.terms)
    return case.offsets + [own.cost() for own in each]


def weighted_loop(case: Case) -> Innovations:
    """The LQG loop for the plant's own weights."""
    plant, servo = case.plant, case.integrators.appended_to(case.plant)
    n, discrete = len(plant.A), bool(plant.dt)
    regulated, estimated, drifts = servo.A, plant.A.T, False
    if plant.allow_drift and (drift := find_drift(servo.A, servo.Q, discrete)).poles:
        own = drift._replace(basis=drift.basis[:n], damped=drift.damped[:n, :n])
        A = observer_matrix(plant.A, own, plant.C.T, discrete)
        regulated, drifts = drift.damped, True
        estimated = find_drift(A.T, plant.QN, discrete).damped
        servo = case.integrators.appended_to(plant._replace(A=A))

    def solve(A: Array, B: Array, Q: Array, R: Array, N: Array) -> Regulator:
        # A lost device has neither weight nor effect, so that any weight gives it no gain.
        R = R + np.diag(R.diagonal() == 0)
        return Riccati(A, Q, R, N if N.any() else None, discrete).solve(B)

    regulator = solve(regulated, servo.B, servo.Q, servo.R, servo.N)
    estimator = solve(estimated, plant.C.T, plant.QN, plant.RN, plant.NN)
    X, L = estimator.P, np.vstack([estimator.K.T, case.integrators.B])
    cost = plant.offset + np.vdot(X, plant.Q) + np.vdot(regulator.P, L @ estimator.R_eff @ L.T)
    F = np.zeros(plant.D.T.shape)
    if case.current:
        # The newest innovation corrects the estimates of the next state and of this one. The first
        # is weighed with u through P, and the second through N.
        correction = np.linalg.solve(estimator.R_eff, plant.C @ X).T
        coupling = servo.B.T @ regulator.P @ L + plant.N.T @ correction
        F = np.linalg.solve(regulator.R_eff, coupling)
        cost -= np.vdot(coupling, F @ estimator.R_eff)
    gains = regulator.K, L, F, regulator.R_eff, estimator.R_eff
    return Innovations(
        servo.A, servo.B, servo.C, *gains, discrete, float(cost), case.integrators.order, drifts
    )
