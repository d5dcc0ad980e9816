"""At most one next step. It must not lead to a worse answer, so it says when it applies."""

from jaxcov import Status
from jaxcov._cli.analysis.result import Analysis
from jaxcov._cli.rendering.verdict.trust import fails_its_test

# The values of --eps that are suggested. A fit may remove twice its eps, so one that fell short
# needs at least that much.
_LARGER_EPS = (0.1, 0.2, 0.3, 0.4, 0.45)


def next_step(analysis: Analysis) -> str | None:
    settings, has = analysis.settings, analysis.has
    if settings is None:
        return None
    if has(Status.OVERFLOW):
        return "Look for huge values in the table. If they are right, rescale their columns."
    misfits = has(Status.TOO_MANY_OUTLIERS | Status.HEAVY_TAILS) or fails_its_test(analysis)
    if misfits and settings.model in ("gaussian", "elliptical") and not analysis.fit.certified:
        return "Run again with --model auto, which tells bad rows from rows of another shape."
    if has(Status.TOO_MANY_OUTLIERS):
        return _with_more_bad_rows(settings.eps)
    if has(Status.OUT_OF_STEPS) and settings.solver != "filter":
        return "Run again with --solver filter, which needs far fewer steps."
    if has(Status.ROWS_DROPPED):
        return "Run again with --incomplete use, so that rows with missing values count too."
    if has(Status.EXACT_FIT):
        return "If the flagged rows are good, leave out a column of that relation with --exclude."
    if analysis.cells is not None and has(Status.NOT_GAUSSIAN):
        return "Check the flagged cells before you use the cleaned table."
    if has(Status.AMBIGUOUS):
        return (
            "If such tails are usual for your data, run again with --model general. If rows may "
            "have been planted, use --model gaussian."
        )
    if has(Status.GROUPS):
        return "If the table mixes batches or kinds of rows, fit each by itself."
    if has(Status.TOO_FEW_ROWS) and has(Status.SINGULAR) and not settings.shrinkage:
        return "If you need a covariance that has an inverse, run again with --shrinkage auto."
    return None


def _with_more_bad_rows(eps: float) -> str:
    if eps >= _LARGER_EPS[-1]:
        return (
            "No majority of the rows agrees. If the table mixes kinds of rows, fit each by itself."
        )
    larger = next((value for value in _LARGER_EPS if value >= 2 * eps), _LARGER_EPS[-1])
    return (
        f"Look at the most outlying rows. If they are errors, run again with --eps {larger:g}. "
        "If they are real, a larger --eps would only remove more good rows."
    )
