"""A whole pencil in coordinates that make E the identity."""

from dataclasses import dataclass

import numpy as np

from .._types import Array, Matrix
from ..linalg.sparse import Analysis, Factor
from ..model.dynamics import Pencil
from .space import Reduction


@dataclass(eq=False, kw_only=True)
class WholePencil(Reduction):
    """A dense form of the whole plant, whose shifted solves are still sparse."""

    pencil: Pencil
    analysis: Analysis  # of E and A

    def solver(self, shift: complex) -> "_Resolvent":
        return _Resolvent(self, self.analysis.factor(-shift, 1.0))


@dataclass
class _Resolvent:
    """(T'AV - s I)^-1 = T'E (A - s E)^-1 E V."""

    whole: WholePencil
    factor: Factor

    def solve(self, block: Array, transpose: bool) -> Array:
        side, E = int(transpose), self.whole.pencil.E.T if transpose else self.whole.pencil.E
        bases, is_complex = self.whole.bases, np.iscomplexobj(block)

        def times(basis: Matrix, M: Array) -> Array:  # or NumPy would make the basis complex
            return basis @ M.real + 1j * (basis @ M.imag) if is_complex else basis @ M

        solved = self.factor.solve(E @ times(bases[1 - side], block), transpose)
        return times(bases[side].T, E @ solved)
