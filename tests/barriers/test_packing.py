import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxipm import hmat, hvec, smat, svec
from tests.barriers.compiling import quick_jit

ROOT2 = np.sqrt(2)


def test_order_of_entries():
    real = np.array([[1, 2, 3], [2, 4, 5], [3, 5, 6]])
    assert_allclose(quick_jit(svec)(real), [1, 2 * ROOT2, 3 * ROOT2, 4, 5 * ROOT2, 6])
    hermitian = np.array([[1, 2 + 3j], [2 - 3j, 4]])
    assert_allclose(quick_jit(hvec)(hermitian), [1, 2 * ROOT2, 4, 3 * ROOT2])


@pytest.mark.parametrize(("pack", "unpack", "size"), [(svec, smat, 10), (hvec, hmat, 16)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_round_trip_keeps_inner_products_and_dtype(pack, unpack, size, dtype):
    vectors = np.random.default_rng(0).normal(size=(2, size)).astype(dtype)
    (X, Y), back = map(np.asarray, quick_jit(lambda v: (unpack(v), pack(unpack(v))))(vectors))
    rounding = 50 * np.finfo(dtype).eps
    assert back.dtype == X.real.dtype == dtype
    assert_allclose(back, vectors, rtol=rounding)
    assert_allclose(X, X.conj().T)
    assert_allclose(np.trace(X @ Y), vectors[0] @ vectors[1], atol=rounding)


@pytest.mark.parametrize("fn", [svec, smat, hvec, hmat])
@pytest.mark.parametrize("shape", [(), (5,), (3, 2)])
def test_wrong_shapes_are_refused(fn, shape):
    with pytest.raises(ValueError, match=f"{fn.__name__} needs"):
        fn(np.ones(shape))
