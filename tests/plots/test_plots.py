"""What all six plots promise."""

import importlib
import sys
from unittest import mock

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text

import pymc_vbdiag as pm_vbdiag
from tests.planted import edited, planted

pytestmark = pytest.mark.usefixtures("figures")

PANELS = {"flags": 1, "ratios": 1, "acceptance": 1, "marginals": 2, "pairs": 2, "correlation": 2}
every_plot = pytest.mark.parametrize("name", PANELS)


def plot(name, result, **options):
    """Draw into given axes, which spares the layout of a new figure."""
    _, ax = plt.subplots(1, PANELS[name])
    return getattr(pm_vbdiag, f"plot_{name}")(result, ax=ax, **options)


def texts(axes):
    return [text for text in np.ravel(axes)[0].figure.findobj(Text) if text.get_visible()]


def words(axes):
    return "\n".join(text.get_text() for text in texts(axes))


@pytest.fixture(scope="module")
def reloaded(regression_result, tmp_path_factory):
    path = tmp_path_factory.mktemp("plots") / "result.nc"
    regression_result.to_netcdf(path, engine="h5netcdf")
    return az.from_netcdf(path, engine="h5netcdf")


@pytest.fixture(scope="module")
def thousand():
    shift = np.full(1000, 0.3)
    shift[[700, 30]] = 9.0, 5.0
    return planted(shift, 1.0)


@every_plot
def test_a_reloaded_result_draws_in_the_active_style_and_changes_no_setting(name, reloaded):
    with plt.rc_context():
        az.style.use("arviz-darkgrid")
        before = dict(plt.rcParams)
        axes = np.ravel(getattr(pm_vbdiag, f"plot_{name}")(reloaded, "beta"))
        axes[0].figure.draw_without_rendering()
        assert dict(plt.rcParams) == before
    assert list(axes) == axes[0].figure.axes
    assert axes[0].get_facecolor() == plt.matplotlib.colors.to_rgba(before["axes.facecolor"])
    assert "beta[age]" in words(axes)


@every_plot
def test_given_axes_and_a_selection(name, regression_result):
    figure, ax = plt.subplots(1, PANELS[name])
    axes = getattr(pm_vbdiag, f"plot_{name}")(
        regression_result, var_names="beta", coords={"predictor": ["age", "dose"]}, ax=ax
    )
    assert plt.get_fignums() == [figure.number]
    assert np.ravel(axes)[0] is np.ravel(ax)[0]
    shown = words(axes)
    assert "beta[age]" in shown and "beta[dose]" in shown
    assert "intercept" not in shown and "sigma" not in shown


@every_plot
def test_labels_are_text_and_unreliable_estimates_are_marked(name):
    names = [r"$\nosuchsymbol$", "$5 to $10"]
    axes = plot(name, planted([1.0, 2.0], 1.0, names=names, reliable=[True, False]))
    # As a formula, the first label would fail here.
    np.ravel(axes)[0].figure.draw_without_rendering()
    assert "x[$5 to $10]" in words(axes)
    assert not any(text.get_parse_math() for text in texts(axes) if "x[$" in text.get_text())
    assert "unreliable" in words(axes)
    assert "unreliable" not in words(plot(name, planted([1.0, 2.0], 1.0)))


@every_plot
def test_a_thousand_parameters_are_counted_and_few_are_named(name, thousand):
    axes = plot(name, thousand)
    named = {text.get_text() for text in texts(axes) if "x[" in text.get_text()}
    assert 2 <= len(named) <= 20
    assert ("(1,000)" if name == "flags" else "of 1,000") in words(axes)
    assert "x[700]" in words(axes) and "x[30]" in words(axes)


@pytest.mark.parametrize("name", [name for name in PANELS if name != "pairs"])
def test_one_parameter(name):
    assert "x[0]" in words(plot(name, planted([1.0], 2.0)))


@every_plot
def test_estimates_that_are_not_finite(name):
    result = planted([1.0, 2.0, np.nan], [2.0, 1.0, np.nan], reliable=[True, True, False])
    result = edited(result, posterior=lambda group: group.where(group["k"] != "2"))
    axes = plot(name, result)
    np.ravel(axes)[0].figure.draw_without_rendering()
    assert "x[0]" in words(axes)


@every_plot
def test_bad_input_opens_no_figure(name, regression_fit, regression_result):
    function = getattr(pm_vbdiag, f"plot_{name}")
    with pytest.raises(TypeError, match=r"result of pymc_vbdiag\.check"):
        function(regression_fit)
    with pytest.raises(ValueError, match="Did you mean 'beta'"):
        function(regression_result, "betta")
    with pytest.raises(TypeError, match="Matplotlib Axes"):
        function(regression_result, ax=["left", "right"])
    assert not plt.get_fignums()


def test_the_package_imports_without_matplotlib():
    # Some versions of ArviZ load pyplot themselves, so it is barred only after they have loaded.
    barred = {name: None for name in sys.modules if name.partition(".")[0] == "matplotlib"}
    with mock.patch.dict(sys.modules, barred):
        for name in [name for name in sys.modules if name.startswith("pymc_vbdiag")]:
            del sys.modules[name]
        assert importlib.import_module("pymc_vbdiag") is not pm_vbdiag
