"""The paper's building blocks, to study and to run on their own.

`vectors` and `outer_products` make the implicit `Points` that the oracle, the SDP solver and the
win-win loop work on. The hard instance is `jaxcov.attacks.hard_instance`.
"""

from jaxcov._operator.oracle import exponential_oracle
from jaxcov._operator.points import Points, outer_products, vectors
from jaxcov._solvers.primal_dual.sdp import Budget, covering_form, packing_form, solve_sdp
from jaxcov._solvers.primal_dual.win_win import win_win
from jaxcov._solvers.reduction import suspect_rows

__all__ = [
    "Budget",
    "Points",
    "covering_form",
    "exponential_oracle",
    "outer_products",
    "packing_form",
    "solve_sdp",
    "suspect_rows",
    "vectors",
    "win_win",
]
