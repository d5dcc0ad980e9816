import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxcov._runtime import mappings, running
from jaxcov._runtime.padding import cut, pad, padded_length
from jaxcov._runtime.staging import stage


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


def test_a_crowded_process_forgets_the_programs_of_other_shapes(monkeypatch):
    traced = []

    @stage()
    def double(x):
        traced.append(x.shape)
        return 2 * x

    def run(*widths):
        for rows in (jax.device_put(np.ones((3, d), np.float32)) for d in widths):
            with running.stage_by_stage(rows):
                double(rows)

    monkeypatch.setattr(running, "_programs", {})
    monkeypatch.setattr(running, "_shapes", set())
    for crowded, widths, traces in [(False, (1, 2, 1), 2), (True, (2, 3, 3, 1), 4)]:
        monkeypatch.setattr(mappings, "are_crowded", lambda crowded=crowded: crowded)
        run(*widths)
        assert len(traced) == traces
