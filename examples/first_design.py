"""The README's first design: an actuator, a sensor and a controller for three coupled reactors."""

import control as ct
import numpy as np

import control_sac as sac

A = [[0.5, 1, 0], [1, -1, 1], [0, 1, -2]]  # three coupled reactors, of which the first runs away
sys = ct.ss(A, np.ones((3, 1)), np.ones((1, 3)), 0, states=["T1", "T2", "T3"])
weights = sac.LQGWeights(Q=1, R=0.1, QN=0.01, RN=0.1)

design = sac.lqg_configure(sys, weights, "sparse", gamma=0.05)  # gamma is the price of B and C
print(design)  # what the actuator drives and the sensor reads, the costs, RMS and margins

loop = ct.feedback(design.plant, design.controller, sign=1)
response = ct.forced_response(loop, np.linspace(0, 10, 201), 1)  # a step load at the input
response.plot(title="A step load on the designed loop").figure.savefig("first_design.png")
