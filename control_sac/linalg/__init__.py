"""Internal: Riccati and Lyapunov solutions that can be trusted.

Every failure in this package is a `numpy.linalg.LinAlgError`.
"""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
