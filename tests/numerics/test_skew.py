import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from jaxcov._numerics.skew import LEVELS, Unskewing, fit_unskewing

SKEWS = st.floats(0.2, 1.5).flatmap(lambda g: st.sampled_from([g, -g]))


@given(skew=SKEWS | st.just(0.0), centre=st.floats(-1, 1), scale=st.floats(0.5, 2))
def test_the_scale_rises_everywhere_and_can_be_undone(skew, centre, scale):
    found = Unskewing(*np.float32([[centre], [scale], [skew]]))
    x = np.linspace(-50, 50, 201, dtype=np.float32)[:, None]
    assert (np.diff(found.forward(x), axis=0) > 0).all()
    np.testing.assert_allclose(found.backward(found.forward(x)), x, rtol=1e-3, atol=1e-3)


@given(skew=SKEWS, centre=st.floats(-1, 1), scale=st.floats(0.5, 2))
def test_a_shifted_lognormals_quantiles_become_normal_deviates(skew, centre, scale):
    deviates = norm.ppf(LEVELS)[:, None]
    quantiles = np.float32(centre + scale * np.expm1(skew * deviates) / skew)
    found = fit_unskewing(quantiles)
    np.testing.assert_allclose(found.skew, skew, atol=0.03)
    np.testing.assert_allclose(found.forward(quantiles), deviates, atol=0.06)
