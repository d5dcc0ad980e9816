import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxcov._numerics.skew import Unskewing

SKEWS = st.floats(0.2, 1.5).flatmap(lambda g: st.sampled_from([g, -g]))


@given(skew=SKEWS, centre=st.floats(-1, 1), scale=st.floats(0.5, 2))
def test_the_scale_rises_everywhere_and_undoes_tukeys_transform(skew, centre, scale):
    found = Unskewing(*np.float32([[centre], [scale], [skew]]))
    x, z = (np.linspace(-end, end, 201, dtype=np.float32)[:, None] for end in (50, 2))
    assert (np.diff(found.forward(x), axis=0) > 0).all()
    skewed = np.float32(centre + scale * np.expm1(skew * z) / skew)
    np.testing.assert_allclose(found.forward(skewed), z, atol=1e-3)
