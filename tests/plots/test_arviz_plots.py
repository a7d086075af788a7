"""ArviZ's own plots show the fit beside the correction, by the recipes in docs/plots.md."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from matplotlib.collections import LineCollection, PathCollection

from pymc_vbdiag.core.arviz_compat import IS_ARVIZ_1, get_group

pytestmark = pytest.mark.usefixtures("figures")

GROUPS = ("approximation", "posterior")
AGE = {"predictor": ["age"]}


def age_draws(result):
    return [result[group]["beta"].sel(predictor="age").values.ravel() for group in GROUPS]


def drawn_paths():
    """The vertices of every line in the current figure."""
    paths = []
    for ax in plt.gcf().axes:
        paths += [np.asarray(line.get_xydata(), dtype=float) for line in ax.lines]
        for lines in ax.collections:
            paths += lines.get_segments() if isinstance(lines, LineCollection) else []
    return paths


def test_forest(regression_result):
    fit, corrected = (get_group(regression_result, group) for group in GROUPS)
    options = {"var_names": ["beta"], "coords": AGE, "combined": True}
    if IS_ARVIZ_1:
        az.plot_forest({"fit": fit, "corrected": corrected}, ci_probs=(0.5, 0.9), **options)
    else:
        az.plot_forest([fit, corrected], model_names=["fit", "corrected"], hdi_prob=0.9, **options)
    ends = np.array([path[:, 0] for path in drawn_paths() if len(path) == 2])
    for draws in age_draws(regression_result):
        distance = np.abs(ends - np.quantile(draws, [0.05, 0.95])).max(axis=1)
        assert distance.min() < 0.3 * draws.std()


def test_density(regression_result):
    fit, corrected = (get_group(regression_result, group) for group in GROUPS)
    if IS_ARVIZ_1:
        az.plot_dist({"fit": fit, "corrected": corrected}, var_names=["beta"], coords=AGE)
    else:
        fit, corrected = fit.sel(AGE), corrected.sel(AGE)
        az.plot_density([fit, corrected], data_labels=["fit", "corrected"], var_names=["beta"])
    curves = [path for path in drawn_paths() if len(path) > 50]
    centres = np.array([np.average(x, weights=y) for x, y in (curve.T for curve in curves)])
    assert len(centres) == 2
    for draws in age_draws(regression_result):
        assert np.abs(centres - draws.mean()).min() < 0.2 * draws.std()


def test_pair(regression_result):
    fit, corrected = (get_group(regression_result, group) for group in GROUPS)
    names = ["contrast", "sigma"]
    if IS_ARVIZ_1:
        matrix = az.plot_pair(corrected, var_names=names)
        second = {"scatter": {"color": "C1"}, "dist": {"color": "C1"}}
        az.plot_pair(fit, var_names=names, plot_matrix=matrix, visuals=second)
        ax = matrix.get_target("contrast", {}, "sigma", {})
    else:
        ax = az.plot_pair(corrected, var_names=names)
        az.plot_pair(fit, var_names=names, ax=ax, scatter_kwargs={"color": "C1"})
    clouds = [line.get_xydata() for line in ax.lines]
    clouds += [dots.get_offsets() for dots in ax.collections if isinstance(dots, PathCollection)]
    # ArviZ 1 draws each chain on its own.
    clouds = np.split(np.vstack(clouds), 2)
    for cloud, group in zip(clouds, (corrected, fit), strict=True):
        np.testing.assert_allclose(cloud[:, 0], group["contrast"].values.ravel())
        assert ax.get_xlim()[0] <= cloud[:, 0].min() and cloud[:, 0].max() <= ax.get_xlim()[1]


@pytest.mark.filterwarnings("ignore:The effect of Potentials")
def test_posterior_predictive(regression, regression_result):
    _, axes = plt.subplots(1, 2, sharex=True, sharey=True)
    for group, ax in zip(GROUPS, axes, strict=True):
        draws = get_group(regression_result, group).isel(chain=[0], draw=slice(5))
        predicted = pm.sample_posterior_predictive(
            draws, model=regression.model, random_seed=0, progressbar=False
        )
        if IS_ARVIZ_1:
            az.plot_ppc_dist(predicted, num_samples=5)
            ax = plt.gcf().axes[0]
        else:
            az.plot_ppc(predicted, ax=ax, mean=False)
        curves = [line.get_xydata() for line in ax.lines if len(line.get_xydata()) > 50]
        centres = np.sort([np.average(curve[:, 0], weights=curve[:, 1]) for curve in curves])
        means = predicted["posterior_predictive"]["y"].mean("row").values.ravel()
        np.testing.assert_allclose(centres, np.sort([*means, regression.y.mean()]), atol=0.15)
