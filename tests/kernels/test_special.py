import numba
import numpy as np
import pytest
from scipy import special as reference

from bayespanel.kernels import special
from bayespanel.kernels.lanes import WIDTH, broadcast, load, store


@numba.njit
def evaluate(x):
    out = np.empty((4, x.size))
    for at in range(0, x.size, WIDTH):
        value = load(x, at)
        store(out, at, special.exp(-value))
        store(out, x.size + at, special.log(value))
        store(out, 2 * x.size + at, special.scaled_normal_tail(value))
        store(out, 3 * x.size + at, special.normal_quantile(broadcast(0.7), value))
    return out


def test_functions_match_scipy_over_their_whole_range():
    x = np.geomspace(1e-9, 700, 4000)
    exp, log, tail, quantile = evaluate(x)
    assert exp == pytest.approx(np.exp(-x), rel=1e-12, abs=0)
    assert log == pytest.approx(np.log(x), rel=1e-13, abs=1e-15)
    assert tail == pytest.approx(reference.erfcx(x / np.sqrt(2)) / 2, rel=1e-12, abs=0)
    assert quantile == pytest.approx(reference.ndtri_exp(np.log(0.7) - x), rel=1e-9)
