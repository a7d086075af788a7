"""The plots keep narrow modes apart, in view and by their shares."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.contour import ContourSet

import pymc_vbdiag as pm_vbdiag
from tests.plots.planted_modes import CENTRES, SD, with_modes

pytestmark = pytest.mark.usefixtures("figures")


def marginal(result, element="0"):
    (ax,) = pm_vbdiag.plot_marginals(result, coords={"k": element}, ax=plt.subplots()[1])
    return ax, {line.get_label(): line.get_data() for line in ax.lines}


def pair(result):
    return pm_vbdiag.plot_pairs(result, coords={"k": ["0", "1"]}, ax=plt.subplots()[1])[0]


def across(ax, points):
    """Return where points lie in a panel, from 0 to 1."""
    return (ax.transScale + ax.transLimits).transform(points)


@pytest.mark.parametrize("numbered", [True, False], ids=["numbered", "saved_earlier"])
def test_each_mode_keeps_its_width_and_its_share(numbered):
    ax, lines = marginal(with_modes([0.3, 0.7], numbered=numbered))
    x, y = lines["corrected"]
    for centre, share in zip(CENTRES, [0.3, 0.7], strict=False):
        near = np.abs(x - centre) < 5 * SD
        assert np.trapezoid(y[near], x[near]) == pytest.approx(share, abs=0.03)
        left, right = across(ax, [[centre - 2 * SD, 0], [centre + 2 * SD, 0]])[:, 0]
        assert 0 < left < right - 0.15 < right < 1
    assert np.interp(0, x, y) == 0 and y.max() < ax.get_ylim()[1]
    written = {text.get_text(): text.get_position()[0] for text in ax.texts}
    assert written == pytest.approx({"30%": -3, "70%": 4}, abs=SD)
    assert "axis break" in [text.get_text() for text in ax.get_legend().get_texts()]


def test_modes_that_coincide_in_an_element_are_one_there():
    ax, _ = marginal(with_modes([0.3, 0.7]), "2")
    assert not ax.texts and ax.get_xscale() == "linear"


def test_a_mode_without_draws_and_the_fit_stay_in_view():
    result = with_modes([1e-9, 0.9995, 0.0005])
    for ax in (marginal(result)[0], pair(result)):
        assert sorted(text.get_text() for text in ax.texts) == ["<0.1%", "<0.1%", ">99.9%"]
        places = across(ax, np.c_[CENTRES, CENTRES])[:, 0]
        assert places.min() > 0 and places.max() < 1 and np.diff(places).min() > 0.2


def test_no_contour_of_a_fit_with_two_modes_spans_both():
    result = with_modes([0.3, 0.7], fit_shares=[0.5, 0.5])
    ax = pair(result)
    paths = [p for one in ax.collections if isinstance(one, ContourSet) for p in one.get_paths()]
    assert len(paths) == 4 and max(np.ptp(path.vertices) for path in paths) < 10 * SD
    written = {text.get_text(): text.xy[1] for text in ax.texts}
    assert written == pytest.approx({"30%": -3, "70%": 4}, abs=SD)


def test_without_a_fit_what_tells_the_modes_apart_comes_first():
    result = with_modes([0.3, 0.7], fit_shares=None, order=[2, 0, 1])
    axes = pm_vbdiag.plot_marginals(result, ax=plt.subplots(1, 2)[1])
    assert [ax.get_title() for ax in axes] == ["x[1]", "x[2]"]


@pytest.mark.parametrize("name", ["flags", "ratios", "acceptance", "correlation"])
def test_plots_of_moments_say_that_there_are_modes(name):
    def note(result):
        ax = plt.subplots(1, 1 + (name == "correlation"))[1]
        first = np.ravel(getattr(pm_vbdiag, f"plot_{name}")(result, ax=ax))[0]
        return first.get_title() + first.get_xlabel()

    assert "2 modes" in note(with_modes([0.3, 0.7]))
    assert "mode" not in note(with_modes([1.0]))


def test_a_release_that_stayed_in_one_mode_is_not_said_to_hold_all():
    def as_listed(group):
        relabelling = xr.DataArray([False, False, True], dims="mode")
        return group[["mass", "mean", "sd"]].assign(relabelling=relabelling)

    result = with_modes([0.3, 0.7, 0.0], numbered=False, change=as_listed)
    assert "Within one of several modes" in pm_vbdiag.plot_flags(result).get_title()
    assert [text.get_text() for text in marginal(result)[0].texts] == ["30%", "70%"]
