"""What a release stored opens, and gives what it gave then. `stored/make.py` wrote the files."""

import gzip
import pickle
from pathlib import Path

import numpy as np
import pytest


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parent.glob("stored/*.gz")), ids=lambda p: p.name
)
def test_stored_fits_open_whole(path):
    x, stored = pickle.loads(gzip.decompress(path.read_bytes()))
    for owner, results in stored.values():
        owner = pickle.loads(pickle.dumps(owner))
        assert "128 rows" in repr(getattr(owner, "result_", owner))
        for method, expected in results.items():
            np.testing.assert_allclose(getattr(owner, method)(x), expected, rtol=2e-3, atol=2e-3)
    assert [stored[name][0].model for name in ("gaussian", "elliptical")] == [
        "gaussian",
        "elliptical",
    ]
