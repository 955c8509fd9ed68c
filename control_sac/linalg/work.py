"""One model of how long dense steps take, counted in operations. A matrix product takes 2 n^3."""

CALLS = 7e6  # the operations that the interpreter's overhead on one Riccati solution is worth


def riccati(n: int) -> float:
    """A Riccati solution from a nearby one, with its gradient: about a hundred matrix products."""
    return CALLS + 200.0 * n**3


def evaluation(n: int) -> float:
    """The LQG cost and both its gradients."""
    return 2 * riccati(n)


def hessian(n: int, devices: int, count: int) -> float:
    """Building and factoring the cost's Hessian over `count` rank-one directions."""
    return count * (16.0 * n**2 * devices + count * (count + 2 * n * devices))
