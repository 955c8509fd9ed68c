import matplotlib
import matplotlib.pyplot as plt
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits
from truth import REACTOR, REACTOR_B0, REACTOR_C0, WEIGHTS

import control_sac as sac

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=15)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def one_blas_thread():
    """The reference computations here are small too, and threads only slow them."""
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def sparse_design():
    return sac.lqg_configure(REACTOR, WEIGHTS, "sparse", B0=REACTOR_B0, C0=REACTOR_C0)


@pytest.fixture(scope="session")
def low_rank_design():
    return sac.lqg_configure(REACTOR, WEIGHTS, "low_rank", B0=REACTOR_B0, C0=REACTOR_C0)
