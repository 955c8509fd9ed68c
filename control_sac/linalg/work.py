"""One model of how long dense steps take, counted in operations. A matrix product takes 2 n^3."""

CALLS = 2e6  # the operations that the interpreter's overhead on one matrix equation is worth


def riccati(n: int) -> float:
    """A Riccati solution from scratch, by the Hamiltonian's Schur form: 300 matrix products."""
    return CALLS + 600.0 * n**3


def evaluation(n: int) -> float:
    """A step of a design: both solutions from nearby ones, and their gradients, in 200 products."""
    return 7 * CALLS + 400.0 * n**3


def hessian(n: int, devices: int, count: int) -> float:
    """Building and factoring the cost's Hessian over `count` rank-one directions.

    The first term is for real poles, which an eigenform holds in twice as many columns.
    """
    return count * (30.0 * n**2 * devices + count * (count + 2 * n * devices))
