"""Which evaluator serves a problem."""

import contextlib
from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy.sparse as sp
from numpy.linalg import LinAlgError

from .._arguments import is_zero
from .._errors import advised
from .._types import SIDES, Array, Matrix, Pair
from ..driver import Driver, Stop
from ..linalg.modes import MISSED
from ..linalg.regulator import ACCURACY
from ..linalg.sparse import dense
from ..linalg.work import MAX_DENSE, MEDIUM_ORDER, SMALL_ORDER
from ..model.dynamics import Pencil
from ..model.plant import MAX_THIN, Plant
from ..projection import space
from ..projection.first_order import FirstOrderSpace
from ..projection.refinement import TOLERANCE
from ..projection.second_order import SecondOrderSpace
from . import open_loop
from .candidates import DenseCandidates, ProjectedCandidates
from .equations import Equations
from .interface import INTACT, Evaluation, Failures, NotStabilizing, PlantEvaluator
from .limited_candidates import LimitedCandidates
from .limits import dense_evaluator
from .low_rank import LowRankEvaluator
from .model import Model, riccati_data
from .projected import Direct, Hierarchy, Level, ProjectedEvaluator

SEARCH_ACCURACY = 1e-8  # of P, which saves corrections until a result is reported
STATES_PER_DEVICE = 12  # each device adds about ten columns to a Krylov space
NONZEROS_PER_ROW = 30  # with more, the sparse factors fill in


def check_size(A: Matrix, discrete: bool, devices: int) -> None:
    """Refuse a matrix that no evaluator could take, before anything of its size is allocated."""
    if A.shape[0] > space.MAX_WHOLE and (refusal := _low_rank_refusal(A, discrete, devices)):
        raise refusal


def choose_evaluator(
    plant: Plant, driver: Driver, failing: bool = False
) -> Direct | ProjectedEvaluator:
    """The evaluator of B and C'. With `failing`, devices may be lost."""
    if plant.is_mesh:
        return ProjectedEvaluator(first_level(plant, driver, failing, keeps_actuators=True))
    return direct_evaluator(riccati_data(plant), driver, failing)


def settled(
    evaluator: PlantEvaluator, M: Pair, failures: Failures = INTACT
) -> Sequence[Evaluation]:
    """The evaluations at M, made as accurate as a report needs."""
    evaluations: Sequence[Evaluation] = ()
    while (finer := evaluator.refined(evaluations)) is not evaluator or not evaluations:
        evaluator, evaluations = finer, finer.evaluate_each(M, failures)
    # A projection's rounding lets devices reach a mode that they miss, at a cost that is all noise.
    if evaluator.hints.is_projected and max(own.accuracy for own in evaluations) > TOLERANCE:
        for side in SIDES:
            if (mode := evaluator.hautus_test(side, M[side]).mode) and mode.reach < MISSED:
                raise NotStabilizing(side)
    return evaluations


def choose_candidates(plant: Plant, driver: Driver) -> DenseCandidates | LimitedCandidates:
    """The evaluator of subsets of the plant's devices."""
    dynamics, n = plant.dynamics, plant.order
    thick = any(side.thin_factor() is None for side in plant.sides)
    if n > space.MAX_WHOLE and (
        isinstance(dynamics, np.ndarray) or (thick and isinstance(dynamics, Pencil))
    ):
        raise ValueError(
            f"sys has {n} states, and above {space.MAX_WHOLE} lqg_select needs a sparss or a "
            f"mechss. For a sparss, {_THIN}"
        )
    plain = (
        ProjectedCandidates(first_level(plant, driver, False))
        if plant.is_mesh
        else DenseCandidates(Equations(riccati_data(plant)))
    )
    return plain if plant.limits is None else LimitedCandidates(plain)


_THIN = (
    f"the weights must be thin: give the outputs that matter as Cz and the loads as G, up to "
    f"{MAX_THIN} of each."
)


def first_level(
    plant: Plant, driver: Driver, failing: bool, keeps_actuators: bool = False
) -> Level:
    """A finite-element plant on its coarsest reduced model."""
    dynamics, (B, Ct) = plant.dynamics, plant.devices
    assert not isinstance(dynamics, np.ndarray)
    readings, loads = (side.thin_factor() for side in plant.sides)
    if readings is not None and plant.tracked:
        readings = _joined(readings, dense(Ct[:, list(plant.tracked)]))
    # The gradient in a tracked sensor depends on what B reaches, so the space must hold that too.
    holds_actuators = keeps_actuators and bool(plant.tracked) and not is_zero(B)
    if loads is not None and holds_actuators:
        loads = _joined(loads, dense(B))
    if (
        isinstance(dynamics, Pencil)
        and dynamics.order > MAX_DENSE
        and (readings is None or loads is None)
    ):
        raise ValueError(
            f"{'Q weighs' if readings is None else 'QN puts noise on'} too many of the plant's "
            f"{dynamics.order} states. Above {MAX_DENSE} states {_THIN}"
        )
    driver.progress.stage("projecting")
    try:
        driver.check_time()
        projection = (
            FirstOrderSpace(dynamics, loads, readings)
            if isinstance(dynamics, Pencil)
            else SecondOrderSpace(dynamics, loads, readings)
        )
        choose = partial(direct_evaluator, driver=Driver(), failing=failing)
        level = Hierarchy(plant, projection, choose, holds_actuators=holds_actuators).level(
            0, driver
        )
    except Stop:
        raise TimeoutError(
            "max_time ran out while the plant was being projected, before there was any result. "
            "Raise it."
        ) from None
    assert level is not None
    return level


def _joined(columns: Array, more: Array) -> Array:
    """Both, with each new column as large as all the old ones together."""
    scale = (np.linalg.norm(columns) or 1.0) / (np.linalg.norm(more, axis=0) + 1e-300)
    return np.hstack([columns, more * scale])


def direct_evaluator(model: Model, driver: Driver, failing: bool = False) -> Direct:
    """The low-rank evaluator where it applies and pays, else the dense one."""
    n, devices = model.order, sum(side.R.shape[0] for side in model.sides)
    A = model.sparse.pencil.A if model.sparse else model.sides[0].A
    refusal = _low_rank_refusal(A, model.discrete, devices)
    unfit = {"allow_drift": model.allow_drift, "track": model.integrators, "failures": failing}
    unfit["a direct term or a filter"] = not model.plant.is_ideal
    unfit["a limit"] = model.plant.limits is not None
    for name in filter(unfit.get, unfit):
        refusal = _too_large(n, f"{name} is set")
    if refusal is None and (model.sparse or not model.is_projected):
        refusal = _too_large(n, "too many of its modes are unstable or lightly damped")
        with contextlib.suppress(LinAlgError):
            poles, loops = open_loop.prepare(model, driver.progress.stage)
            if loops is not None:
                return LowRankEvaluator(model, poles, loops, n <= space.MAX_WHOLE)
    if n > space.MAX_WHOLE and refusal:
        raise refusal
    rough = n >= (MEDIUM_ORDER if model.is_projected else SMALL_ORDER)
    return dense_evaluator(Equations(model), SEARCH_ACCURACY if rough else ACCURACY)


def _low_rank_refusal(A: Matrix, discrete: bool, devices: int) -> ValueError | None:
    n = A.shape[0]
    if discrete:
        return _too_large(n, "it is in discrete time")
    if n < MEDIUM_ORDER or n < STATES_PER_DEVICE * devices:
        fewer = "Set n_actuators and n_sensors."
        return _too_large(n, f"{devices} devices are too many", n_actuators=fewer)
    if (A.count_nonzero() if sp.issparse(A) else np.count_nonzero(A)) > NONZEROS_PER_ROW * n:
        return _too_large(n, f"A has over {NONZEROS_PER_ROW} nonzero entries a row")
    return None


def _too_large(n: int, cause: str, **remedies: str) -> ValueError:
    error = ValueError(
        f"The plant has {n} states, and only a sparse plant with few devices in continuous time "
        f"may have over {space.MAX_WHOLE}: here {cause}."
    )
    remedy = "Reduce the model first or, in continuous time, pass a sparss and give Cz and G."
    return advised(error, **remedies, otherwise=remedy)
