"""All that can be tuned in a search over choices."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Effort:
    """How hard to look for the best place of one device."""

    solves: int  # the most Riccati solutions to spend
    tolerance: float  # a relative saving that is not worth another
    zooms: int  # how many times the neighbors of the best candidate so far are rated


@dataclass(frozen=True)
class Settings:
    """A search's limits count operations, so that its result does not depend on the machine."""

    # About half a minute. Listing every choice may take all of it, and each other task a share.
    work: float = 3e11
    memory: int = 2**24  # numbers in one table or cache: 128 MiB
    max_subsets: int = 2_000_000  # that are ever listed on one side

    # Spread-out candidates that are rated for a move. With 60, meshes ended up to 22% higher.
    sample: int = 300
    neighbors: int = 80  # that are then rated around the best one
    # Of more candidates than this, no pass takes in all. On 300,000 that saves two thirds.
    pool: int = 8000

    # A perturbation need only tell one local minimum from another. The winner alone is polished.
    rough: Effort = Effort(solves=3, tolerance=5e-3, zooms=1)
    fine: Effort = Effort(solves=10, tolerance=3e-4, zooms=4)
    # Perturbations end after so many in a row gain nothing, or after so many solves for each chosen
    # device. Without any, a mesh's cost can be 15% higher.
    patience: int = 40
    solves_per_device: int = 80
    # A choice within this share of the best may yet win, after a descent or on a finer model.
    margin: float = 0.04
    rescored: int = 24  # the most subsets to solve again on a finer model

    # Sizes of spanning set to try, until one stabilizes. A solve slows down as they grow.
    spanning_sizes: tuple[int, ...] = (6, 48, 400)
    # Its gain beside a subset that does not stabilize. The second serves where the first leaves the
    # Riccati equation too ill-conditioned.
    weak_gains: tuple[float, ...] = (1e-3, 1e-1)

    proof_seconds: float = 60  # for a gap to close, where the user gives no max_time
    # The distance within which a proof takes candidates for neighbors. On meshes the nearest is at
    # 0.01 to 0.2, and in catalogs of unrelated devices at 0.5 to 0.8.
    alike: float = 0.3
