"""Real devices by hand: python-control's series connections, and the truth about any loop."""

from dataclasses import dataclass, field, replace

import control as ct
import numpy as np
import scipy.linalg as la

import control_sac as sac

FILTERS = {
    "disturbance_filter": "w",
    "performance_filter": "z",
    "actuator_dynamics": "u",
    "sensor_dynamics": "y",
    "sensor_noise_filter": "y",
}
SIZES = {"w": 2, "z": 2, "u": 3, "y": 3}


@dataclass(frozen=True)
class Job:
    """One system from (w, u) to (z, y), with its weights and its filters."""

    system: ct.StateSpace
    Q: np.ndarray
    R: np.ndarray
    QN: np.ndarray
    RN: np.ndarray
    filters: dict = field(default_factory=dict)
    cross: float = 0.0  # each entry of N and of NN

    @property
    def named(self):
        """The keywords that name its signals and give its filters."""
        inputs, outputs = self.system.input_labels, self.system.output_labels
        signals = {"disturbances": inputs[: len(self.QN)], "performance": outputs[: len(self.Q)]}
        crossed = {"NN": np.full((len(self.QN), len(self.RN)), self.cross)} if self.cross else {}
        return signals | self.filters | crossed

    def posed(self, **more):
        more |= {"N": np.full((len(self.Q), len(self.R)), self.cross)} if self.cross else {}
        return self.system, sac.LQGWeights(self.Q, self.R, self.QN, self.RN, **self.named, **more)

    def with_matrices(self, **matrices):
        old = self.system
        parts = (matrices.get(letter, getattr(old, letter)) for letter in "ABCD")
        new = ct.ss(*parts, old.dt, inputs=old.input_labels, outputs=old.output_labels)
        return replace(self, system=new)

    def chosen(self, actuators, sensors):
        """The same job with only these devices."""
        picks = {"u": list(actuators), "y": list(sensors)}
        inputs = [*range(len(self.QN)), *(len(self.QN) + i for i in actuators)]
        outputs = [*range(len(self.Q)), *(len(self.Q) + i for i in sensors)]
        filters = {
            name: [each[i] for i in picks.get(FILTERS[name], range(len(each)))]
            for name, each in self.filters.items()
        }
        R, RN = self.R[picks["u"]], self.RN[picks["y"]]
        return Job(self.system[outputs, inputs], self.Q, R, self.QN, RN, filters, self.cross)

    def _root(self, Q, R):
        N = np.full((len(Q), len(R)), self.cross)
        joint = np.block([[np.diag(Q), N], [N.T, np.diag(R)]])
        return np.linalg.cholesky(joint) if self.cross else np.sqrt(joint)

    def general(self):
        """From unit white noises and the commands, to the unweighted (z, u) and then y."""
        w, z, u, y = map(len, (self.QN, self.Q, self.R, self.RN))

        def gain(M):
            return ct.ss([], [], [], M, self.system.dt)

        def bank(name, count):
            each = self.filters.get(name, [None] * count)
            return ct.append(*(gain(1) if item is None else ct.ss(item) for item in each))

        # Signals that the system does not touch run beside it: v, and a copy of the commands.
        spread = np.vstack([np.eye(w + y + u)[i] for i in (*range(w), *range(w + y, w + y + u))])
        spread = np.vstack([spread, np.eye(y + u, w + y + u, w)])
        sizes = la.block_diag(self._root(self.QN, self.RN), np.eye(u))
        before = ct.append(bank("disturbance_filter", w), bank("actuator_dynamics", u))
        after = ct.append(bank("performance_filter", z), bank("sensor_dynamics", y))
        whole = ct.append(
            after * self.system * before, bank("sensor_noise_filter", y), gain(np.eye(u))
        )
        rows = np.eye(z + 2 * y + u)
        gather = np.vstack([rows[:z], rows[z + 2 * y :], rows[z : z + y] + rows[z + y : z + 2 * y]])
        return gain(gather) * whole * gain(spread @ sizes)

    def optimum(self):
        """The least cost, from SciPy's two Riccati equations on the whole plant."""
        P, u, y = self.general(), len(self.R), len(self.RN)
        root = self._root(self.Q, self.R).T
        K = _gain(P.A, P.B[:, -u:], root @ P.C[:-y], root @ P.D[:-y, -u:], P.dt)
        L = _gain(P.A.T, P.C[-y:].T, P.B[:, :-u].T, P.D[-y:, :-u].T, P.dt).T
        A = P.A - P.B[:, -u:] @ K - L @ (P.C[-y:] - P.D[-y:, -u:] @ K)
        return self.cost(ct.ss(A, L, -K, 0, P.dt))

    def covariance(self, controller, integrators=0):
        """Of z, the commands, and the controller's last states."""
        loop = self.general().lft(ct.ss(controller), len(self.R), len(self.RN))
        if loop.dt:
            assert np.abs(loop.poles()).max() < 1
            X = la.solve_discrete_lyapunov(loop.A, loop.B @ loop.B.T)
        else:
            assert loop.poles().real.max() < 0 and not loop.D.any()
            X = la.solve_continuous_lyapunov(loop.A, -loop.B @ loop.B.T)
        xi = slice(len(X) - integrators, None)
        return la.block_diag(loop.C @ X @ loop.C.T + loop.D @ loop.D.T, X[xi, xi])

    def variances(self, controller):
        return self.covariance(controller).diagonal()

    def cost(self, controller, QI=()):
        root = self._root(self.Q, self.R)
        return np.vdot(la.block_diag(root @ root.T, *QI), self.covariance(controller, len(QI)))


def _gain(A, B, C, D, dt):
    Q, R, N = C.T @ C, D.T @ D, C.T @ D
    if not dt:
        return la.solve(R, B.T @ la.solve_continuous_are(A, B, Q, R, s=N) + N.T)
    P = la.solve_discrete_are(A, B, Q, R, s=N)
    return la.solve(R + B.T @ P @ B, B.T @ P @ A + N.T)


def job(seed, dt=0, filters=tuple(FILTERS), direct=True, n=4):
    """A seeded plant whose filters differ by channel, in order too."""
    rng = np.random.default_rng(seed)
    w, z, u, y = SIZES.values()
    A, B, C, D = (
        rng.standard_normal(shape) for shape in ((n, n), (n, w + u), (z + y, n), (z + y, w + u))
    )
    D *= 0.3 * direct
    D[:z, :w] = 0
    A = A / 2 - 0.3 * np.eye(n)
    inputs = [f"load{i}" for i in range(w)] + [f"u{i}" for i in range(u)]
    outputs = [f"out{i}" for i in range(z)] + [f"y{i}" for i in range(y)]
    if dt:
        A, B = la.expm(A * dt), B * dt
    system = ct.ss(A, B, C, D, dt, inputs=inputs, outputs=outputs)

    def one(name, channel):
        a, b = rng.uniform(1, 4, 2)
        kinds = ct.tf(a, [1, a]), ct.tf([0.5, b, a * b], [1, a + b, a * b]), None
        if name == "sensor_noise_filter":
            kinds = ct.tf([1, b], [1, a / 5]), None, kinds[1]
        own = kinds[(channel + seed) % 3]
        return own.sample(dt) if dt and own is not None else own

    banks = {name: [one(name, i) for i in range(SIZES[FILTERS[name]])] for name in filters}
    weights = (rng.uniform(0.2, 1, size) for size in (z, u, w, y))
    return Job(system, *weights, banks)
