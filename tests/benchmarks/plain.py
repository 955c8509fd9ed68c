"""The peer of the benchmarks: what a skilled user would write with `ct.care` and SciPy's L-BFGS.

It designs for the squared norm, where plain L-BFGS applies as it is.
"""

import control as ct
import numpy as np
from scipy.optimize import minimize

GAMMA, R, QN, RN = 0.01, 0.1, 0.01, 0.1
WEIGHTS = (1, R, QN, RN)


def evaluate(A, B, C):
    """The LQG cost and its gradients, from scratch."""
    identity = np.eye(len(A))
    P, _, K = ct.care(A, B, identity, R * np.eye(B.shape[1]))
    X, _, Lt = ct.care(A.T, C.T, QN * identity, RN * np.eye(len(C)))
    G, H = ct.lyap(A - B @ K, RN * (Lt.T @ Lt)), ct.lyap(A.T - C.T @ Lt, R * (K.T @ K))
    return np.trace(X) + RN * np.sum(Lt @ P * Lt), -2 * P @ (G @ K.T), -2 * Lt @ H @ X


def design(A, B0, C0, tol=1e-4):
    """The total cost at the first iterate whose residual, as control_sac has it, is below tol."""
    last = {}

    def objective(x):
        B, C = x[: B0.size].reshape(B0.shape), x[B0.size :].reshape(C0.shape)
        cost, dB, dC = evaluate(A, B, C)
        slopes = dB + 2 * GAMMA * B, dC + 2 * GAMMA * C
        last["residual"] = max(
            np.linalg.norm(slope) / np.linalg.norm(2 * GAMMA * M)
            for slope, M in zip(slopes, (B, C))
        )
        return cost + GAMMA * x @ x, np.concatenate([slope.ravel() for slope in slopes])

    def stop(intermediate_result):
        if last["residual"] < tol:
            raise StopIteration

    x0, options = np.r_[B0.ravel(), C0.ravel()], {"maxcor": 30, "ftol": 0, "gtol": 0}
    return minimize(objective, x0, jac=True, method="L-BFGS-B", callback=stop, options=options).fun
