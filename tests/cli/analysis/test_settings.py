import numpy as np
import pytest

from jaxcov._cli.analysis.settings import Settings
from jaxcov._cli.files.tables import Table

DEFAULTS = {"eps": 0.1, "solver": "filter", "seed": None}


@pytest.mark.parametrize(
    ("rows", "columns", "given", "expected"),
    [
        (20, 25, {}, (True, "auto")),
        (100, 25, {}, (False, 0)),
        (2499, 50, {}, (True, "auto")),
        (2500, 50, {}, (False, 0)),
        (20, 25, {"shrinkage": 0.0}, (True, 0)),
        (20, 25, {"incomplete": "use"}, (False, 0)),
        (20, 25, {"incomplete": None}, (False, 0)),
        (100, 200, {"incomplete": None}, (True, "auto")),
        (500, 5, {"rank": 2}, (True, "auto")),
    ],
)
def test_the_usable_rows_decide_what_the_flags_do_not(rows, columns, given, expected):
    values = np.vstack([np.ones((rows, columns)), np.full((30, columns), np.nan)])
    values[:, 0] = 1
    names = list(map(str, range(columns)))
    table = Table(
        values=values, columns=names, lines=None, label_name=None, labels=None, notices=[]
    )
    settings = Settings(**DEFAULTS, **{"incomplete": "drop"} | given).for_table(table)
    assert (settings.wide, settings.shrinkage) == expected
