"""One model of how long dense steps take, counted in operations. A matrix product takes 2 n^3."""

CALLS = 2e6  # the operations that the interpreter's overhead on one matrix equation is worth

# The three sizes, in states, at which one method gives way to another. Each crossover is broad.
SMALL_ORDER = 22  # below it calls cost more than operations, so the fewest calls win
MEDIUM_ORDER = 100  # from here on it pays to set up a low-rank form, a projection or a modal loop
LARGE_ORDER = 300  # from here on one dense factorization takes tenths of a second
# Rows of the largest dense matrix, be it over states or devices. A set-up holds about a dozen.
MAX_DENSE = 6000

# The limit on an iteration that takes a few dozen steps at most, if it converges at all.
MAX_STEPS = 100

CHUNK = 2**21  # numbers that one step of a long stack holds at once: 16 MiB, or 32 if complex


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
