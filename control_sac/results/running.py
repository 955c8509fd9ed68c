"""The controllers that a result offers for the hardware: reduced, tuned and sampled."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import control as ct
import numpy as np
from numpy.linalg import LinAlgError

from .._errors import warn_unless_accurate
from .._types import Choice, both
from ..controllers.cases import CaseCosts, CaseSet
from ..controllers.digital import sampled_optimum
from ..controllers.margins import least_margins
from ..driver.runtime import numerics
from ..linalg.sparse import dense
from ..model.margins import Margins
from ..problem.controller import read_on_all_devices, sample_time, without_lost_devices
from ..problem.settings import Seed
from ..problem.tracking import read_servo
from ..problem.tuning import Blocks, check_has_devices, is_current, read_sample_time
from . import low_order, systems
from .cases import Cases
from .solution import Loop
from .tuned import Wishes, tuned_controller, unstabilizable


class Running:
    """The methods of a result that lead to the controller that runs."""

    _loop: Loop
    _cases: Cases | None

    def reduced_controller(
        self, order: int | None = None, *, max_loss: float = 0.01, servo: bool = False
    ) -> ct.StateSpace:
        """A controller with fewer states, whose stability and cost are verified on the plant.

        Parameters
        ----------
        order : int, optional
            Its number of states, integrators included. By default the lowest found within
            `max_loss`, which may be the full order.
        max_loss : float, optional
            The share by which its cost may exceed this loop's. It is not used with `order`.
        servo : bool, optional
            With `track`, give it the set points as its first inputs, as `servo` has them.

        Returns
        -------
        StateSpace
            From y to u, as `controller` is. Integrators stay its last states, and in continuous
            time it has no feedthrough.

        Raises
        ------
        ValueError
            If no stabilizing controller of this order is found. A lower one may still exist.

        Examples
        --------
        >>> import control as ct
        >>> import numpy as np
        >>> import control_sac as sac
        >>> lags = ct.ss(-np.diag([1, 2, 3, 4]), np.ones((4, 1)), np.ones((1, 4)), 0)
        >>> choice = sac.lqg_select(lags, (1, 1, 1, 1), n_actuators=1, n_sensors=1)
        >>> choice.reduced_controller().nstates
        1
        """
        servo = read_servo(servo, self._loop.plant)
        system = low_order.reduced_controller(self._loop, order, max_loss)
        return systems.with_set_points(system, self._loop.plant) if servo else system

    def tuned_controller(
        self,
        order: int,
        *,
        min_gain_margin: float | None = None,
        min_phase_margin: float | None = None,
        blocks: Blocks = None,
        dt: float | None = None,
        estimator: str | None = None,
        servo: bool = False,
        start: ct.LTI | None = None,
        n_starts: int | None = None,
        rng: Seed = 0,
        n_jobs: int | None = None,
        max_time: float | None = None,
        progress: bool | None = None,
    ) -> ct.StateSpace:
        """One controller of this order for all the `cases`: `lqg_tune` on this result's hardware.

        Parameters
        ----------
        order, min_gain_margin, min_phase_margin, blocks, dt, servo
            As in `lqg_tune`. Indices count the signals of `plant`.
        estimator : {"delayed", "current"}, optional
            By default this result's. With "current" a digital controller has feedthrough.
        start, n_starts, rng, n_jobs, max_time, progress
            As in `lqg_tune`.

        Returns
        -------
        StateSpace
            From y to u, as `controller` is. It stabilizes every case.

        Raises
        ------
        ValueError
            If no such controller is found. The message gives the best that was.

        Examples
        --------
        >>> import control as ct
        >>> import control_sac as sac
        >>> choice = sac.lqg_select([ct.ss(1, 1, 1, 0), ct.ss(1, 2, 1, 0)], (1, 1, 1, 1))
        >>> controller = choice.tuned_controller(1, min_gain_margin=6)
        >>> round(choice.margins(controller).input.gain, 1)
        6.0
        """
        wishes = Wishes(
            *(order, min_gain_margin, min_phase_margin, blocks, dt, servo),
            *(start, n_starts, rng, n_jobs, max_time, progress),
        )
        current = self._loop.plant.current if estimator is None else is_current(estimator)
        return tuned_controller(self._case_set, current, wishes)

    def sampled_controller(
        self, dt: float, *, estimator: str = "delayed", servo: bool = False
    ) -> ct.StateSpace:
        """The digital controller that minimizes the continuous cost, between the samples too.

        u is held, and y is sampled as by ``plant.sample(dt)``, with the white part of its noise at
        a variance of RN / dt. `lqg_cost` tells what the sample rate costs.

        Parameters
        ----------
        dt : float
            The sample time.
        estimator : {"delayed", "current"}, optional
            Whether u[k] uses the measurements up to k - 1, or up to k.
        servo : bool, optional
            With `track`, give it the set points as its first inputs, as `servo` has them.

        Returns
        -------
        StateSpace
            From y to u. A mesh's has the lowest order found within 0.1% of the least cost. With
            several `cases` it is the first one's, and is verified to stabilize them all.

        Raises
        ------
        ValueError
            If the result is discrete, a white disturbance reaches y directly, or another case is
            not stabilized.
        NotStabilizableError
            If no controller stabilizes the plant at this sample time.

        Examples
        --------
        >>> import control as ct
        >>> import control_sac as sac
        >>> plant, weights = ct.ss(0, 1, 1, 0), (1, 1, 1, 1)
        >>> digital = sac.lqg_select(plant, weights).sampled_controller(0.5)
        >>> round(sac.lqg_cost(plant, weights, controller=digital), 3)
        2.541
        """
        plant, current = self._loop.plant, is_current(estimator)
        dt, servo = read_sample_time(dt, plant), read_servo(servo, plant)
        check_has_devices(plant)
        with numerics(self._loop.order):
            try:
                found = sampled_optimum(plant, dt, current)
            except LinAlgError:
                raise unstabilizable(dt) from None
            if found.cost == np.inf:
                raise unstabilizable(dt)
            if self._cases and len(self._cases.names) > 1:
                costs = CaseCosts(self._case_set, dt)(found.controller).each
                if np.inf in costs:
                    raise ValueError(
                        f"The digital controller of the case {self._cases.names[0]!r} does not "
                        f"stabilize {self._cases.names[costs.index(np.inf)]!r}. For one that "
                        f"serves all, call tuned_controller(order, dt={dt:g})."
                    )
        warn_unless_accurate(found.accuracy)
        states = None if plant.is_mesh else self._loop.realization.plant.states
        system = systems.from_matrices(plant, found.controller, dt, states)
        return systems.with_set_points(system, plant) if servo else system

    @property
    def kalman_filter(self) -> ct.StateSpace:
        """The estimator from (y, u) to xhat, as `control.create_statefbk_iosystem` takes it.

        xhat has the states of `plant`, and then the filters'. The current estimator's is x[k|k].
        """
        return systems.kalman_filter(self._loop)

    def _margins_of(self, controller: ct.LTI) -> Margins:
        plant = self._loop.plant
        dt = sample_time(controller, plant)
        law = read_on_all_devices(without_lost_devices(controller, plant), plant, dt)
        with numerics(self._loop.order):
            return least_margins(CaseCosts(self._case_set, dt), law)

    @cached_property
    def _case_set(self) -> CaseSet:
        if self._cases is None:
            return CaseSet([self._loop.plant], [((), ())], None)
        cases, losses = self._cases, list(_losses(self._cases))
        plants = [loop.plant for loop in cases.loops[:: len(losses)]]
        return CaseSet(
            plants, losses, None if cases.worst or plants[0].limits is not None else cases.weights
        )


def _losses(cases: Cases) -> Iterator[Choice]:
    """What the first plant's cases have lost. The other plants' cases follow in the same order."""
    labels, seen = cases.loops[0].plant.labels, set[Choice]()

    def lost(loop: Loop, side: int) -> tuple[int, ...]:
        own = loop.plant.sides[side]
        # The last device stays when all are lost, as a zero.
        is_zero = cases.failures[side] and len(own.labels) == 1 and not dense(own.columns).any()
        return tuple(
            i for i, label in enumerate(labels[side]) if is_zero or label not in own.labels
        )

    for loop in cases.loops:
        if (found := both(lambda side: lost(loop, side))) in seen:  # noqa: B023
            return
        seen.add(found)
        yield found
