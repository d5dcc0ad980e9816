import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxcov._runtime.padding import cut, pad, padded_length


@given(st.integers(1, 10**8), st.integers(1, 5000))
def test_padding_is_bounded_and_stable(n, d):
    length = padded_length(n, d)
    assert n <= length <= max(128, min(2 * n, n + max(2**15 / d, n / 8)))
    assert padded_length(length, d) == length


@given(st.integers(1, 300), st.integers(1, 5))
def test_cutting_undoes_it(n, d):
    x = np.arange(n * d, dtype=np.float32).reshape(n, d)
    assert np.isnan(np.asarray(pad(x))[n:]).all()
    np.testing.assert_array_equal(cut(pad(x), n), x)
