"""The data of the paper's Section IV, for `overview.py` and `paper_figures.py`.

Yang, Li, Shi and Chen, arXiv 2504.18731. The chemical reactor is REA1 of Leibfritz's COMPleib.
"""

import control_sac as sac

A = [
    [1.38, -0.2077, 6.715, -5.676],
    [-0.5814, -4.29, 0, 0.675],
    [1.067, 4.273, -6.654, 5.893],
    [0.048, 4.273, 1.343, -2.104],
]
WEIGHTS = sac.LQGWeights(Q=1, R=0.1, QN=0.01, RN=0.1)
B0 = [
    [0.6281, 0.4653, 1.3792, 0.7538],
    [0.7641, -1.0122, -0.4788, -0.7347],
    [-0.6719, -1.1430, 0.2558, 0.0179],
    [0.5391, -0.0049, -0.8286, 0.5972],
]
C0 = [
    [1.1727, -1.0521, 0.9429, -0.9102],
    [1.3779, -0.7275, -0.7694, -0.7467],
    [0.1416, 1.0222, 1.2878, 0.3481],
    [-1.0841, -0.7372, -0.4500, -0.0801],
]
S_B = [[1, 0, 0, 1], [0, 1, 0, 0], [0, 0, 1, 0], [1, 0, 0, 0]]
S_C = [[0, 1, 0, 0], [0, 0, 0, 1], [1, 0, 0, 0], [0, 0, 1, 0]]

CONSTRAINTS = {
    "sparse": {},
    "low_rank": {},
    "structured": {
        "B_constraints": sac.Pattern(forbidden=S_B),
        "C_constraints": sac.Pattern(forbidden=S_C),
    },
}
TOTALS = {"sparse": 0.1823, "low_rank": 0.1683, "structured": 0.2887}
