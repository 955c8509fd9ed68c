"""The exponential's integrals, against closed forms."""

import numpy as np
from numpy.testing import assert_allclose

from control_sac.linalg.exponential import integrals


def test_the_integrals_keep_their_digits_where_van_loans_exponential_overflows():
    rates, step = np.array([1e-3, 1, 1e9]), 0.5
    V = np.diag([1e-4, 1, 1e4]) @ np.triu(np.ones((3, 3)))
    inverse, sums = np.linalg.inv(V), np.add.outer(rates, rates)
    found = integrals(-np.triu(V * rates @ inverse), V @ np.ones((3, 3)) @ V.T, step)
    covariance = -np.expm1(-sums * step) / sums
    assert_allclose(found.transition, V * np.exp(-rates * step) @ inverse, rtol=1e-6, atol=1e-14)
    assert_allclose(found.covariance, V @ covariance @ V.T, rtol=1e-6)
    assert_allclose(found.mean_covariance, V @ ((1 - covariance / step) / sums) @ V.T, rtol=1e-6)
    assert_allclose(found.held.diagonal(), -np.expm1(-rates * step) / rates, rtol=1e-12)
