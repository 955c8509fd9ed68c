"""The LQG controller of a dense plant, as the optimal loop that truncation starts from."""

import contextlib
import math

import numpy as np
import scipy.linalg as la
from numpy.linalg import LinAlgError
from scipy.optimize import minimize

from .._types import Array, Subset
from ..linalg.riccati import Riccati
from ..lqg.innovations import Innovations, optimal_controller
from ..model.closed_loop import close_loop
from ..model.drift import find_drift, observer_matrix
from .cases import Case
from .derivatives import LoopCost

FLOOR = 1e-7  # the multiplier of a limit that does not bind: a command needs some weight


def optimal_loop(case: Case, tracked: Subset, current: bool, gap: float = 1e-5) -> Innovations:
    """Its cost is one that no controller undercuts. LinAlgError if none stabilizes.

    Under limits the least cost is the largest LQG cost over the terms' multipliers (see
    `lqg/limits.py`), which are sought until the controller's own cost is within `gap` of that.
    """
    if len(case.terms) == 1:
        return weighted_loop(case, tracked, current)
    met: list[tuple[float, Innovations]] = []  # the loop of the least cost, with the best bound

    def dual(roots: Array) -> tuple[float, Array]:
        """-log of the bound, in variables whose squares are the multipliers, and its gradient."""
        total = roots @ roots
        shares = roots**2 / total * (1 - FLOOR * len(roots)) + FLOOR
        plant = case.weighted(shares)._replace(offset=float(shares @ case.offsets))
        loop = weighted_loop(case._replace(plant=plant), tracked, current)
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


def weighted_loop(case: Case, tracked: Subset, current: bool) -> Innovations:
    """The LQG loop for the plant's own weights."""
    plant, k, discrete = case.plant, len(tracked), bool(case.plant.dt)
    (A, B, C, D, Q, R, N, QN, RN, NN), n = plant[:10], len(plant.A)
    # A lost device has neither weight nor effect, so that any weight gives it no gain.
    R, RN = (M + np.diag(M.diagonal() == 0) for M in (R, RN))
    summed = np.eye(len(C))[list(tracked)] * (plant.dt or 1)

    def with_integrators(A: Array) -> Array:
        return np.block([[A, np.zeros((n, k))], [-summed @ C, discrete * np.eye(k)]])

    weight, regulated, estimated, drifts = (
        la.block_diag(Q, case.QI),
        with_integrators(A),
        A.T,
        False,
    )
    if plant.allow_drift and (drift := find_drift(regulated, weight, discrete)).poles:
        own = drift._replace(basis=drift.basis[:n], damped=drift.damped[:n, :n])
        regulated, A, drifts = drift.damped, observer_matrix(A, own, C.T, discrete), True
        estimated = find_drift(A.T, QN, discrete).damped
    B, N = np.vstack([B, -summed @ D]), np.pad(N, ((0, k), (0, 0)))
    regulator = Riccati(regulated, weight, R, N if N.any() else None, discrete).solve(B)
    estimator = Riccati(estimated, QN, RN, NN if NN.any() else None, discrete).solve(C.T)

    X, L = estimator.P, np.vstack([estimator.K.T, -summed])
    cost = plant.offset + np.vdot(X, Q) + np.vdot(regulator.P, L @ estimator.effort @ L.T)
    F = np.zeros(D.T.shape)
    if current:  # the newest innovation tells of the next state, and by N of this one
        coupling = B.T @ regulator.P @ L + N[:n].T @ np.linalg.solve(estimator.effort, C @ X).T
        F = np.linalg.solve(regulator.effort, coupling)
        cost -= np.vdot(coupling, F @ estimator.effort)
    system = with_integrators(A), B, np.pad(C, ((0, 0), (0, k)))
    gains = regulator.K, L, F, regulator.effort, estimator.effort
    return Innovations(*system, *gains, discrete, float(cost), k, drifts)
