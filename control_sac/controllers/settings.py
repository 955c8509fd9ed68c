"""All that can be tuned in a search over controllers."""

from typing import NamedTuple

from ..projection.refinement import TOLERANCE


class Settings(NamedTuple):
    """Gains are shares of the cost. A margin's shortfall and mu's excess are logarithms."""

    # The small models that the search runs on.
    large: int = 60  # states: on fewer, the interpreter takes as long as an evaluation's Schur form
    tolerance: float = 10 * TOLERANCE  # of the first. A cost errs by about its square
    finer: float = 5.0  # from the tolerance of one to that of the next
    attempts: int = 5  # each on finer models, if the plants contradict the last

    # Starts.
    samples: int = 3  # of the plants give first controllers. More would repeat them
    most_starts: int = 8  # unless the user has given their number
    # The gains of a state that a truncation does not fill, relative to those that it does. With
    # none the state would be at a saddle of the cost, and stay idle.
    idle: float = 1e-2
    random: float = 0.1  # likewise for a random start, which is then a mild change of the open loop

    # What a round must gain: while starts are compared, and then for the best.
    rough: float = 2e-3
    fine: float = 1e-5
    rounds: int = 200  # a limit that only a descent which creeps will reach
    # A round's steps. With margins its set-up costs more, and its Hessian lacks their curvature,
    # which the steps must learn. With 8 for both, small plants take a quarter longer.
    steps: int = 4
    steps_with_margins: int = 12

    # An unstable loop is shifted beyond its fastest-growing pole by a share of that pole's rate. A
    # wide gap makes the cost smooth, and a narrow one makes that pole all that counts.
    widest_gap: float = 0.3
    narrowest_gap: float = 1e-3

    # The penalty on poles that are this many times slower or faster than any of the optimal loops.
    stray: float = 10.0
    # With this weight, a further factor of 10 counts as 0.03% of the cost, so that a pole which the
    # cost does need is hardly held back.
    faint: float = 1e-4
    push: float = 1e-2  # the weight while the loop is shifted, where moving poles is the aim

    # The penalty on a margin. It starts softer than the cost, so that the margin is gained on a
    # path of good controllers, and grows by a factor at a time.
    soft: float = 0.3
    stiffer: float = 4.0
    near: float = 0.1  # from its limit: a multiplier takes over from stiffening, on a finer grid
    subdivisions: int = 4  # of the grid there, which leave a peak at most 0.06% above it
    # A round aims no further than this below the highest peak. Far above its limit a peak would
    # lose more of its integral by getting narrower than by getting lower.
    reach: float = 0.5
    spare: float = 3e-4  # by which the margin is aimed too high, to reach it in few rounds
