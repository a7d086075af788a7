"""Each plot draws the result's own numbers."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.contour import ContourSet
from matplotlib.text import Text
from scipy import stats

import pymc_vbdiag as pm_vbdiag
from pymc_vbdiag.core.gaussian import correlation
from pymc_vbdiag.plots.densities import density_curve
from tests.fits import full_rank
from tests.planted import edited, planted

pytestmark = pytest.mark.usefixtures("figures")


def labelled(artists):
    return {artist.get_label(): artist for artist in artists}


def ticks(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def correlated(size, first, second, value):
    corr = np.eye(size)
    corr[first, second] = corr[second, first] = value
    return corr


def test_flags_differ_in_shape_and_lie_around_the_box():
    shift, ratio = [0.1, -1.0, 0.0, 0.0, 0.5], [1.1, 1.0, 2.0, 0.5, 1.3]
    ax = pm_vbdiag.plot_flags(planted(shift, ratio, reliable=[True] * 4 + [False]), max_labels=2)
    points = labelled(ax.collections)
    labels = ["ok", "shifted", "too_narrow", "too_wide", "unknown, unreliable"]
    drawn = [points[f"{label} (1)"] for label in labels]
    np.testing.assert_allclose([p.get_offsets()[0] for p in drawn], np.c_[shift, ratio])
    assert len({p.get_paths()[0].vertices.tobytes() for p in drawn}) == 5
    assert [len(p.get_facecolor()) for p in drawn] == [1, 1, 1, 1, 0]
    np.testing.assert_allclose(ax.patches[0].get_bbox().extents, [-0.25, 1 / 1.2, 0.25, 1.2])
    assert [text.get_text() for text in ax.texts] == ["x[1]", "x[2]"]
    assert ax.get_title() == "The fit is wrong for 3 of 5 in x"


def test_names_of_coinciding_points_do_not_overlap():
    ax = pm_vbdiag.plot_flags(planted(np.ones(6), 2.0))
    ax.figure.draw_without_rendering()
    boxes = [Text.get_window_extent(text) for text in ax.texts]
    assert len(boxes) == 6
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_flags_keep_the_box_visible_beside_a_huge_shift_and_count_what_is_missing():
    ax = pm_vbdiag.plot_flags(planted([300.0, 0.0, np.nan], 1.0))
    assert ax.patches[0].get_window_extent().width > 0.05 * ax.bbox.width
    assert ax.get_xlim()[1] > 300
    assert "1 not drawn" in ax.get_title()


def test_ratios_of_each_method_and_the_error_bars(regression_result):
    ax = pm_vbdiag.plot_ratios(regression_result)
    params = [tick.replace(" (log)", "_log__") for tick in ticks(ax)]
    rows = regression_result["diagnostics"].sel(param=params)
    assert len(rows["param"]) == 4
    for method in ("affine", "marginal", "stepwise"):
        expected = regression_result[method]["sd"].sel(param=params) / rows["vi_sd"]
        np.testing.assert_allclose(labelled(ax.lines)[method].get_xdata(), expected)
    (bars,) = labelled(ax.containers)["final"].lines[2]
    ends = [(rows["sd"] + sign * 2 * rows["mcse_sd"]) / rows["vi_sd"] for sign in (-1, 1)]
    np.testing.assert_allclose(np.array(bars.get_segments())[:, :, 0].T, ends)


def test_ratios_leave_out_what_is_no_marginal_sd(regression_result):
    result = edited(
        regression_result,
        affine=None,
        marginal=lambda group: group.assign(sd=group["sd"] * np.nan),
        stepwise=lambda group: group.assign_attrs(conditional=1),
    )
    ax = pm_vbdiag.plot_ratios(result)
    assert not {"affine", "marginal", "stepwise"} & set(labelled(ax.lines))
    assert legend(ax)[-2:] == ["marginal: not measured", "stepwise left out:\nconditional sds only"]
    with pytest.raises(ValueError, match="only Deterministics: contrast"):
        pm_vbdiag.plot_ratios(result, "contrast")


def test_marginals_are_densities_on_the_users_scale(regression_result):
    (ax,) = pm_vbdiag.plot_marginals(regression_result, "sigma")
    lines = labelled(ax.lines)
    for label, group in (("fit", "approximation"), ("corrected", "posterior")):
        x, y = lines[label].get_data()
        draws = regression_result[group]["sigma"].values
        assert np.trapezoid(y, x) == pytest.approx(1, abs=0.04)
        assert np.trapezoid(x * y, x) / np.trapezoid(y, x) == pytest.approx(draws.mean(), rel=0.03)
    assert lines["fit"].get_linestyle() != lines["corrected"].get_linestyle()


def test_a_constant_is_a_vertical_line():
    result = edited(planted([1.0], 1.0), posterior=lambda group: 0 * group + 3)
    (ax,) = pm_vbdiag.plot_marginals(result)
    assert list(labelled(ax.lines)["corrected"].get_xdata()) == [3, 3]


def test_a_yes_or_no_quantity_has_bars_of_its_probabilities():
    result = edited(planted([1.0], 1.0), posterior=lambda x: x > 0, approximation=lambda x: x > 0)
    (ax,) = pm_vbdiag.plot_marginals(result, ax=plt.subplots()[1])
    for label, group in (("fit", "approximation"), ("corrected", "posterior")):
        share = float(result[group]["x"].mean())
        np.testing.assert_allclose(labelled(ax.containers)[label].datavalues, [1 - share, share])


@pytest.mark.parametrize("law", [stats.norm(), stats.halfnorm(), stats.uniform(), stats.cauchy()])
def test_a_curve_follows_bounds_and_heavy_tails(law):
    x, y = density_curve(law.ppf(np.linspace(0.0005, 0.9995, 2000)))
    np.testing.assert_allclose(y, law.pdf(x), atol=0.1 * law.pdf(x).max())


def test_pairs_lead_with_the_missed_correlation_and_contours_hold_the_fit():
    result = planted([3.0, 2.0, 1.0, 0.5], 2.0, corr=correlated(4, 2, 3, -0.9))
    axes = pm_vbdiag.plot_pairs(result, max_pairs=2)
    pairs = [(ax.get_xlabel(), ax.get_ylabel()) for ax in axes]
    assert pairs == [("x[2]", "x[3]"), ("x[0]", "x[1]")]
    cloud, contours = axes[0].collections
    assert isinstance(contours, ContourSet)
    np.testing.assert_array_equal(cloud.get_offsets(), result["posterior"]["x"].values[0, :, 2:])
    fitted = result["approximation"]["x"].values[0, :, 2:]
    shares = [path.contains_points(fitted).mean() for path in contours.get_paths()]
    np.testing.assert_allclose(shares, [0.9, 0.5], atol=0.02)


def test_pairs_find_a_funnel_and_give_its_scale_a_log_axis():
    def to_scale(group, funnel=False):
        x = group["x"].values
        x[..., 3] = np.exp(1.5 * x[..., 3])
        x[..., 2] *= x[..., 3] if funnel else 1
        return group

    result = edited(
        planted([3.0, 2.0, 1.0, 0.5], 1.0),
        posterior=lambda group: to_scale(group, funnel=True),
        approximation=to_scale,
    )
    (ax,) = pm_vbdiag.plot_pairs(result, max_pairs=1)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x[2]", "x[3]")
    assert (ax.get_xscale(), ax.get_yscale()) == ("linear", "log")


def test_pairs_need_two_parameters(regression_result):
    with pytest.raises(ValueError, match="at least two parameters"):
        pm_vbdiag.plot_pairs(regression_result, "sigma")


def test_correlation_beside_a_mean_field_fit(regression, regression_result):
    corrected, fit = pm_vbdiag.plot_correlation(regression_result)
    labels = ["beta[intercept]", "beta[age]", "beta[dose]", "sigma (log)"]
    order = [labels.index(label) for label in ticks(corrected)]
    assert set(order[:2]) == {0, 1}
    expected = correlation(regression.cov)[np.ix_(order, order)]
    np.testing.assert_allclose(corrected.images[0].get_array(), expected, atol=0.06)
    np.testing.assert_array_equal(fit.images[0].get_array(), np.eye(4))


def test_correlation_beside_a_full_rank_fit(independent_model):
    fit = full_rank(independent_model, [1.0, -2.0, 0.3], correlated(3, 0, 2, -0.6))
    result = pm_vbdiag.check(
        fit, methods="affine", refine=False, max_evals=4000, random_seed=0, quiet=True
    )
    corrected, fit = pm_vbdiag.plot_correlation(result, max_params=2)
    # This budget cannot settle the long-tailed s. The table says so, and so must the plot.
    assert not pm_vbdiag.summary(result).loc["s", "reliable"]
    assert set(ticks(corrected)) == {"x[a]", "s (log) *"}
    np.testing.assert_allclose(fit.images[0].get_array(), correlated(2, 0, 1, -0.6))
    assert [text.get_text() for text in fit.texts] == ["-.60", "-.60"]


def test_correlation_of_a_deterministic(regression_result):
    corrected, _ = pm_vbdiag.plot_correlation(regression_result, ["beta", "contrast"])
    row, column = map(ticks(corrected).index, ("contrast", "beta[dose]"))
    posterior = regression_result["posterior"]
    expected = np.corrcoef(np.ravel(posterior["contrast"]), np.ravel(posterior["beta"][..., 2]))
    assert corrected.images[0].get_array()[row, column] == pytest.approx(expected[0, 1], abs=0.02)


def test_correlation_without_a_covariance_uses_the_draws():
    result = planted(np.arange(30.0), 1.0, corr=correlated(30, 3, 7, -0.8))
    result = edited(result, diagnostics=lambda group: group.drop_vars("cov"))
    corrected, fit = pm_vbdiag.plot_correlation(result, max_params=3)
    assert ticks(corrected) == ["x[7]", "x[3]", "x[29]"]
    expected = correlated(3, 0, 1, -0.8)
    np.testing.assert_allclose(corrected.images[0].get_array(), expected, atol=0.15)
    np.testing.assert_allclose(fit.images[0].get_array(), np.eye(3), atol=0.15)
    assert "draws" in fit.images[0].colorbar.ax.get_ylabel()


def test_acceptance_shows_the_readings_and_the_curve(regression_result):
    ax = pm_vbdiag.plot_acceptance(regression_result)
    ratio, rate = labelled(ax.lines)["two normals"].get_data()
    np.testing.assert_allclose(rate, 4 / np.pi * np.arctan(np.minimum(ratio, 1 / ratio) ** 0.5))
    marginal, vi_sd = regression_result["marginal"], regression_result["diagnostics"]["vi_sd"]
    expected = np.c_[(marginal["sd"] / vi_sd) ** 2, marginal["fit_acceptance_rate"]]
    named = {text.get_text().replace(" (log)", "_log__"): text.xy for text in ax.texts}
    np.testing.assert_allclose([named[label] for label in vi_sd["param"].values], expected)
    lines = labelled(ax.collections)["stepwise (4)"].get_offsets()
    stepwise = regression_result["stepwise"]
    expected = np.c_[stepwise["conditional_variance"], stepwise["conditional_acceptance_rate"]]
    np.testing.assert_allclose(lines, expected)


def test_acceptance_needs_one_of_its_methods(regression_result):
    ax = pm_vbdiag.plot_acceptance(edited(regression_result, marginal=None))
    assert legend(ax) == ["stepwise (4)", "two normals"]
    plt.close("all")
    with pytest.raises(ValueError, match="`methods`"):
        pm_vbdiag.plot_acceptance(edited(regression_result, marginal=None, stepwise=None))
