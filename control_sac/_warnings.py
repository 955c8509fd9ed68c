"""What the public calls tell a user about a result that needs a second look."""

from collections.abc import Sequence

import numpy as np

from ._errors import ConvergenceWarning, warn
from ._types import SIDES, WORDS, Array
from .hardware.counting import ITERATED_ZERO, rank_of
from .linalg.sparse import dense
from .model.labels import numbered
from .optimize.multistart import Plan
from .problem.design import DesignProblem
from .problem.direct_term import are_same_devices
from .problem.members import Members
from .problem.system import System
from .results import report
from .results.design import LQGDesign

LIMITS = {
    "max_iter": "reached its limit on iterations. Raise max_iter, or go on with start=design",
    "max_time": "ran out of time. Raise max_time, or go on with start=design",
}


def warn_unless_converged(subject: str, status: str, problem: DesignProblem, plan: Plan) -> None:
    if status in LIMITS:
        warn(f"{subject} {LIMITS[status]}.", ConvergenceWarning)
    elif status == "stalled":
        advice = "Rescale the states, raise " + ("options['rho']" if plan.admm else "tol")
        advice += ", or go on with start=design."
        if loose := [_constraints(i) for i in SIDES if problem.penalties[i].may_run_away]:
            advice += (
                " If its gains are huge, the cost does not bound them: add finite Bounds or a "
                f"NormLimit to {' and '.join(loose)}."
            )
        warn(f"{subject} stalled. {advice}", ConvergenceWarning)


def _constraints(side: int) -> str:
    return f"{WORDS[side].matrix}_constraints"


def warn_if_empty(design: LQGDesign, problem: DesignProblem) -> None:
    # Not B and C themselves: an accelerometer has no entry in C.
    matrices = design.B_coefficients, design.C_coefficients
    missing = [words.device for words, M in zip(WORDS, matrices) if not M.any()]
    if not missing:
        return
    cause = (
        "the plant is stable, and at this gamma no devices were found that earn their price. "
        "Lower gamma, or see the range with lqg_tradeoff."
    )
    for side, penalty in enumerate(problem.penalties):
        if penalty.box.is_point and not penalty.box.lower.any():
            cause = f"{_constraints(side)} hold every entry at zero. Allow a link there."
            if not problem.is_designed[side]:
                cause = f"the system's own {WORDS[side].matrix} is zero. Give that side a scenario."
    warn(f"The best design has no {'s and no '.join(missing)}s: {cause}")


def warn_if_direct_term_is_kept(
    members: Members, problem: DesignProblem, designs: Sequence[LQGDesign]
) -> None:
    """Warn if devices have changed on a side whose coefficients D cannot follow."""
    for index, (plant, term) in enumerate(zip(members.plants, problem.direct_terms)):
        if term is None or plant.devices is None:
            continue
        # Each plant has as many cases, of which the first has lost no device.
        loops = [own._loops[index * len(own._loops) // len(members.plants)] for own in designs]
        new = [loop.plant.devices for loop in loops]
        changed = [
            side
            for side in SIDES
            if term.rows[side] is None
            and not all(are_same_devices(M[side], plant.devices[side]) for M in new)
        ]
        if changed:
            system = f"the plant {members.names[index]!r}" if members.is_plural else "the system"
            words = [WORDS[side] for side in changed]
            bases = " and ".join(f"{own.device}_basis=sys.{own.matrix}" for own in words)
            warn(
                f"The design has changed the {' and '.join(f'{own.device}s' for own in words)} of "
                f"{system}, but kept its direct term D. If D depends on them, as an "
                "accelerometer's does, the controller is wrong and the real loop may be unstable. "
                f"With {bases}{', one for each plant' * members.is_plural}, D follows the "
                "coefficients. To keep the devices, give their side the scenario None."
            )
            return


def warn_if_renamed(plant: System, problem: DesignProblem, designs: Sequence[LQGDesign]) -> None:
    """Warn if a device keeps a name that its user chose, but now drives or reads something else."""
    changed: dict[tuple[int, str], None] = {}
    for design in designs if plant.devices else ():
        assert plant.devices is not None
        for side, new in zip(SIDES, (design.B, design.C.T)):
            old, labels = plant.devices[side], plant.signals[side]
            if old.shape == new.shape:
                defaults = numbered("uy"[side], len(labels))
                for label, default, before, after in zip(labels, defaults, dense(old).T, new.T):
                    if label != default and _differ(before, after):
                        changed[side, label] = None
    if changed:
        sides = sorted({side for side, _ in changed})
        holds = ", and ".join(_way_to_hold(problem, side) for side in sides)
        warn(
            f"The design has changed what {report.names([repr(name) for _, name in changed])} "
            "drive or read, and kept the names: its report says what each does now. To choose "
            f"among the devices as they are, use lqg_select. To hold some, {holds}."
        )


def _way_to_hold(problem: DesignProblem, side: int) -> str:
    """A remedy that this side's constraints do not have already."""
    given = {text.partition("(")[0] for text in problem.penalties[side].constraint_descriptions}
    if "Fixed" in given:
        return f"fix their entries too in {_constraints(side)}"
    return f"pass Fixed{'' if 'Pattern' in given else ' or a Pattern'} in {_constraints(side)}"


def _differ(before: Array, after: Array) -> bool:
    """Whether two devices differ by more than their gain. A zero one is only a placeholder."""
    if not (before.any() and after.any()):
        return False
    return rank_of(np.array([M / np.abs(M).max() for M in (before, after)]), ITERATED_ZERO) > 1
