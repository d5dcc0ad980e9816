import io
from itertools import combinations

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.testing import assert_allclose
from scipy.stats import chi2

import jaxcov
from jaxcov import plots

PLOTS = [getattr(plots, name) for name in plots.__all__ if not name.endswith("_map")]
X = np.random.default_rng(0).normal(size=(512, 3)) @ [[2, 1, 0], [0, 1, 1], [0, 0, 1]] + 50
X[:30] += [0, 25, 0]
X[-1, 0] = np.nan
COMPLETE = X[:-1]


@pytest.fixture(scope="module")
def fit():
    return jaxcov.robust_covariance(X, 0.1)


@pytest.fixture
def ax():
    return Figure().subplots()


def squared_distances(points, location, covariance):
    centred = points - location
    return np.einsum("ij,jk,ik->i", centred, np.linalg.inv(covariance), centred)


def drawn(ax):
    ax.figure.savefig(io.BytesIO(), format="png", dpi=30)
    return ax


def test_distance_distance(fit, ax):
    assert plots.distance_distance(fit, X, ax=ax) is ax
    classical = squared_distances(COMPLETE, COMPLETE.mean(axis=0), np.cov(COMPLETE.T))
    expected = np.sqrt(np.column_stack([classical, fit.mahalanobis(X)[:-1]]))
    flagged = np.asarray(fit.outliers)[:-1]
    for points, rows in zip(ax.collections, (~flagged, flagged), strict=True):
        assert_allclose(points.get_offsets(), expected[rows], rtol=1e-4)
    assert ax.lines[1].get_ydata()[0] == pytest.approx(np.sqrt(chi2.ppf(0.975, 3)))


def test_distance_by_row(fit, ax):
    plots.distance_by_row(fit, X, first_row=1, ax=ax)
    points = np.vstack([each.get_offsets() for each in ax.collections])
    expected = np.column_stack([np.arange(1, 512), np.sqrt(fit.mahalanobis(X)[:-1])])
    assert_allclose(points[points[:, 0].argsort()], expected, rtol=1e-5)
    assert all(text.get_text() == f"{text.xy[0]:g}" for text in ax.texts)


@pytest.mark.parametrize(
    "plot",
    [
        plots.chi2_quantiles,
        plots.distance_by_row,
        plots.distance_distance,
        plots.tolerance_ellipses,
    ],
)
def test_the_farthest_rows_are_labelled_without_overlap(fit, ax, plot):
    x = np.vstack([[np.nan] * 3, X[1:-1], X[0]])
    frame = pd.DataFrame(x, [rf"$\row{{{i}$" for i in range(512)])
    drawn(plot(fit, frame, most_labels=4, flagged=fit.predict_outliers(x), ax=ax))
    farthest = np.argsort(-np.asarray(fit.mahalanobis(x)))[:4]
    assert {text.get_text() for text in ax.texts} == set(frame.index[farthest])
    points = np.vstack([each.get_offsets() for each in ax.collections]).tolist()
    assert all(list(text.xy) in points for text in ax.texts)
    ax.figure.draw_without_rendering()
    boxes = [Text.get_window_extent(text) for text in ax.texts]
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))


def test_a_logarithmic_part_is_shaded_and_named(fit, ax):
    plots.distance_by_row(fit, np.vstack([[1e6, 50, 50], X[1:]]), ax=ax)
    kink = ax.yaxis.get_transform().linthresh
    assert f"logarithmic beyond {kink:g}" in ax.get_ylabel()
    assert ax.patches[0].get_y() == kink
    plain = plots.distance_by_row(fit, X[30:], flagged=np.zeros(482), ax=Figure().subplots())
    assert (plain.get_yscale(), plain.get_ylabel()) == ("linear", "Robust distance")


def test_correlations(fit, ax):
    shown = plots.correlations(fit, X, ax=ax).images[0].get_array()
    assert_allclose(shown[:, :3], np.corrcoef(COMPLETE[30:].T), atol=0.02)
    assert_allclose(shown[:, 4:], np.corrcoef(COMPLETE.T))
    flipped = jaxcov.robust_covariance(X[:, ::-1], 0.1), X[:, ::-1]
    two = plots.correlations(*flipped, most_columns=2, names="uvw", ax=Figure().subplots())
    assert [label.get_text() for label in two.get_yticklabels()] == ["v", "w"]


def test_distances_do_not_pass_for_a_direction(ax):
    clean = np.random.default_rng(1).normal(size=X.shape)
    plots.direction(jaxcov.robust_covariance(clean, 0.1), clean, ax=ax)
    assert "no direction was found" in ax.get_xlabel()


def test_chi2_quantiles(fit, ax):
    plots.chi2_quantiles(fit, X, ax=ax)
    points = np.sort(np.vstack([each.get_offsets() for each in ax.collections]), axis=0)
    assert_allclose(points[:, 0], chi2.ppf((np.arange(511) + 0.5) / 511, 3))
    assert_allclose(points[:, 1], np.sort(fit.mahalanobis(X)[:-1]))


def test_ellipses_lie_at_the_levels_distance(fit, ax):
    plots.tolerance_ellipses(fit, X, (2, 1), level=0.9, ax=ax)
    pair = [2, 1]
    robust = fit.precise_location()[pair], np.asarray(fit.covariance)[np.ix_(pair, pair)]
    classical = COMPLETE[:, pair].mean(axis=0), np.cov(COMPLETE[:, pair].T)
    for line, moments in zip(ax.lines, (robust, classical), strict=True):
        assert_allclose(squared_distances(line.get_xydata(), *moments), chi2.ppf(0.9, 2), rtol=1e-4)


def test_a_huge_row_does_not_flatten_the_ellipse(fit, ax):
    plots.tolerance_ellipses(fit, np.vstack([[1e9, 50, 50], X[1:]]), ax=ax)
    assert 30 < ax.get_xlim()[0] < ax.get_xlim()[1] < 70
    assert ax.texts[0].get_text() == "Out of view: 1 of 511 rows"


def test_direction_counts_every_complete_row(fit, ax):
    plots.direction(fit, X, ax=ax)
    kept, flagged = (patch.get_data().values for patch in ax.patches)
    assert (kept.sum() + flagged.sum(), flagged.sum()) == (511, fit.outliers.sum() - 1)
    assert flagged[kept == 0].sum() >= 30


def test_names_are_not_read_as_mathematics(fit, ax):
    frame = pd.DataFrame(X, columns=["a", r"$\nonsense{$", "cost in $ per $"])
    drawn(plots.tolerance_ellipses(fit, frame, frame.columns[1:], ax=ax))
    assert [ax.get_xlabel(), ax.get_ylabel()] == list(frame.columns[1:])


@pytest.mark.parametrize("plot", PLOTS)
@pytest.mark.parametrize(
    "x",
    [np.zeros_like(X), X * [1, 0, 1], X * [1e-9, 1, 1e9], np.vstack([[1e300, 0, 0], X[1:]])],
    ids=["zeros", "constant column", "odd units", "one huge row"],
)
def test_degenerate_tables_are_drawn(plot, x, ax):
    drawn(plot(jaxcov.robust_covariance(x, 0.1), x, ax=ax))
    assert np.isfinite([ax.get_xlim(), ax.get_ylim()]).all()


def test_without_axes_a_figure_is_made(fit):
    matplotlib.use("agg")
    import matplotlib.pyplot as plt

    figure = plots.chi2_quantiles(fit, X).figure
    assert plt.fignum_exists(figure.number)
    plt.close(figure)


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (X[:, :2], {}, r"shape \(rows, 3\)"),
        (X[:9], {}, "predict_outliers"),
        (X, {"level": 1}, "level"),
        (X, {"columns": (1, -2)}, "two different columns"),
        (X, {"columns": (0, "b")}, "no column 'b'"),
        (X, {"names": ["a"]}, "one name for each"),
    ],
)
def test_bad_arguments_are_named(fit, ax, x, options, message):
    with pytest.raises(ValueError, match=message):
        plots.tolerance_ellipses(fit, x, ax=ax, **options)


def test_the_outlier_map_has_both_distances_and_their_cutoffs(fit, ax):
    components = jaxcov.robust_pca(X, 2, 0.1)
    kept, flagged = drawn(plots.outlier_map(components, X, ax=ax)).collections
    expected = np.column_stack([components.distance_within(X), components.distance_from(X)])
    assert_allclose(flagged.get_offsets()[:30], expected[:30], rtol=1e-5)
    assert len(kept.get_offsets()) + len(flagged.get_offsets()) == 511
    assert ax.lines[1].get_ydata()[0] == pytest.approx(components.from_cutoff)
    assert all(int(text.get_text()) < 30 for text in ax.texts)
    with pytest.raises(TypeError, match="robust_pca"):
        plots.outlier_map(fit, X, ax=ax)


@pytest.mark.parametrize("plot", PLOTS)
def test_a_frames_columns_are_matched_by_name_and_read_as_the_fit_reads_them(fit, plot):
    def drawn(x):
        ax = plot(fit.with_columns(list("abc")), x, ax=Figure().subplots())
        points = [np.ravel(part.get_offsets()) for part in ax.collections]
        outlines = [np.ravel(patch.get_verts()) for patch in ax.patches]
        images = [np.ravel(image.get_array()) for image in ax.images]
        return np.concatenate(points + images or outlines)

    frame = pd.DataFrame(X, columns=list("abc"))
    other = frame.assign(a=frame.a.astype("Float64"), b=pd.to_timedelta(frame.b, "s"))
    assert_allclose(drawn(other[list("cab")]), drawn(frame), atol=1e-3)
