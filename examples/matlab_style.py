"""A script as it would be written in MATLAB: given devices against designed ones."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import block_diag as blkdiag

from control_sac.matlab import lqg, lqgconfig

A = np.array([[0, 1, 0], [0, 0, 1], [1, 0, 0]])
sys = ct.ss(A, [[0.3], [0], [1]], [[1.9, 1.3, 1]], 0)
QXU = blkdiag(np.eye(3), 0.1)
QWV = blkdiag(0.01 * np.eye(3), 0.1)

reg = lqg(sys, QXU, QWV)
plant, reg2, info = lqgconfig(A, QXU, QWV, "sparse", 0.05)
print(info)

t = np.linspace(0, 12, 300)
plt.figure(figsize=(7, 4), layout="constrained")
for loop, name in ((ct.feedback(sys, reg, +1), "lqg"), (ct.feedback(plant, reg2, +1), "lqgconfig")):
    x = ct.initial_response(loop, t, [1, 0, 0, 0, 0, 0]).states
    plt.plot(t, np.linalg.norm(x[:3], axis=0), label=name)
plt.xlabel("Time")
plt.ylabel("Distance of the state from zero")
plt.legend()
plt.savefig("matlab_style.png")
