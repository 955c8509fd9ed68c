"""A crane with three rope lengths, and one digital controller: the cost of its order and rate."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import control_sac as sac


def crane(rope):
    """A force on the trolley, and the position of the load that swings under it."""
    swing = 9.81 / rope
    A = [[0, 1, 0, 0], [-swing / 2, -1, swing / 2, 0], [0, 0, 0, 1], [swing, 0, -swing, -0.05]]
    return ct.ss(A, [[0], [1], [0], [0]], [[0, 0, 1, 0]], 0, inputs="force", outputs="load")


plants = {f"{rope} m": crane(rope) for rope in (4, 5, 6)}
weights = sac.LQGWeights(Q=1, R=0.01, QN=0.01, RN=1e-5, G=[0, 0, 0, 1], Cz=[0, 0, 1, 0])
ideal = sac.lqg_select(plants, weights, combine="worst")  # each rope has a controller of its own


def cost(controller):
    """With the worst rope, as a multiple of the ideal."""
    return sac.lqg_cost(plants, weights, controller=controller, combine="worst") / ideal.lqg_cost


orders, rates = [1, 2, 3, 4], np.array([2, 5, 10, 50])
by_order = [cost(ideal.tuned_controller(order)) for order in orders]
digital = [ideal.tuned_controller(3, dt=1 / rate) for rate in rates]

shipped = ideal.tuned_controller(3, dt=0.1, min_phase_margin=35, start=digital[2])
phase = ideal.margins(shipped).input.phase
print(f"3 states at 10 Hz: {cost(shipped):.2f} times the ideal cost, {phase:.1f} degrees of margin")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), sharey=True, layout="constrained")
left.plot(orders, by_order, "o-")
left.set(title="Continuous", xlabel="order", xticks=orders, ylabel="worst cost, over the ideal")
right.semilogx(rates, [cost(controller) for controller in digital], "o-", label="any margin")
right.semilogx(10, cost(shipped), "s", label="35 degrees of phase margin")
right.set(title="Digital, of order 3", xlabel="sample rate (Hz)")
right.set_xticks(rates, map(str, rates))
right.minorticks_off()
right.legend()
for ax in (left, right):
    ax.axhline(1, color="gray", linestyle=":")
figure.savefig("one_controller.png")
