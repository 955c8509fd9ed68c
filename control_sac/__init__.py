"""Design a plant's sensors and actuators together with its LQG controller.

The names below and `control_sac.matlab` are the public interface. Everything else is internal.
"""

from . import matlab
from ._errors import AccuracyWarning, ConvergenceWarning, NotStabilizableError
from .analysis import lqg_controller, lqg_cost, lqg_gradient, lqg_optimality, noise_response
from .configure import lqg_configure
from .hardware.constraints import Bounds, Fixed, NormLimit, Pattern
from .hardware.convex import ConvexCost, ConvexSet
from .hardware.costs import GroupNorm, L1Norm, NuclearNorm, SquaredNorm
from .problem.limits import RMSLimits
from .problem.meshes import mechss, sparss
from .problem.weights import LQGWeights
from .results.design import LQGDesign, load_design
from .results.migrations import install as _install_migrations
from .results.selection import LQGSelection
from .results.tradeoff import LQGTradeoff
from .selection import lqg_select
from .tradeoff import lqg_tradeoff
from .tuning import lqg_tune

_install_migrations()

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "Bounds",
    "ConvergenceWarning",
    "ConvexCost",
    "ConvexSet",
    "Fixed",
    "GroupNorm",
    "L1Norm",
    "LQGDesign",
    "LQGSelection",
    "LQGTradeoff",
    "LQGWeights",
    "NormLimit",
    "NotStabilizableError",
    "NuclearNorm",
    "Pattern",
    "RMSLimits",
    "SquaredNorm",
    "load_design",
    "lqg_configure",
    "lqg_controller",
    "lqg_cost",
    "lqg_gradient",
    "lqg_optimality",
    "lqg_select",
    "lqg_tradeoff",
    "lqg_tune",
    "matlab",
    "mechss",
    "noise_response",
    "sparss",
]
