"""All that the searches know of a plant."""

from .candidates import Candidates, PlantCandidates, Solution, Tangent
from .evaluator import INTACT, Bases, Evaluation, Evaluator, Failures, Gains, Hints, PlantEvaluator
from .optimum import Case, Factored, Optimum, ReducedModel
from .stability import EvaluationFailed, HautusTest, NotConverged, NotStabilizing

__all__ = [
    "INTACT",
    "Bases",
    "Candidates",
    "Case",
    "Evaluation",
    "EvaluationFailed",
    "Evaluator",
    "Factored",
    "Failures",
    "Gains",
    "HautusTest",
    "Hints",
    "NotConverged",
    "NotStabilizing",
    "Optimum",
    "PlantCandidates",
    "PlantEvaluator",
    "ReducedModel",
    "Solution",
    "Tangent",
]
