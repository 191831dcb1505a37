"""Run outside the checkout: a sparse factorisation, which must take the path that is named."""

import sys
import warnings

import jax
import numpy as np

from jaxipm._sparse.ldl import LDL, analyse
from jaxipm._sparse.pattern import Pattern

n = 300
matrix = 4 * np.eye(n) + np.eye(n, k=1) + np.eye(n, k=-1)
pattern = Pattern(*np.nonzero(np.triu(matrix)), (n, n))
analysis = analyse(pattern, np.ones(n))
solve = jax.jit(lambda values, b: LDL.of(analysis, values, 0 * b, b).solve(b))
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    x = solve(matrix[pattern.rows, pattern.columns], np.ones(n))
np.testing.assert_allclose(matrix @ x, 1, rtol=1e-5)
fell_back = any("kernels are missing" in str(warning.message) for warning in caught)
assert fell_back == {"compiled": False, "plain": True}[sys.argv[1]], caught
print(f"JAX {jax.__version__}: the {sys.argv[1]} path works")
