import datetime

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest

import pymc_vbdiag as pm_vbdiag
from tests.checks import check
from tests.fits import mean_field

pytestmark = pytest.mark.usefixtures("interpreted")

LABELS = {
    "text": lambda number: "ABCDEF"[number],
    "integers": int,
    "dates": lambda number: datetime.date(2026, 1, 1 + number),
}


def shops(sales, label=LABELS["text"]):
    with pm.Model(coords={"shop": list(map(label, sales))}) as model:
        level = pm.Normal("level", 0, 100, dims="shop")
        pm.Deterministic("twice", 2 * level, dims="shop")
        pm.Normal("y", level, 0.1, observed=list(sales.values()), dims="shop")
    return model


@pytest.mark.parametrize("kind", LABELS)
def test_an_earlier_result_is_matched_by_label(kind, tmp_path):
    earlier = pm_vbdiag.fit(
        shops({0: 1.0, 1: 2.0, 2: 3.0}, LABELS[kind]), random_seed=0, quiet=True
    )
    earlier.to_netcdf(tmp_path / "earlier.nc")
    model = shops({4: 1.0, 2: 3.0, 1: 7.0, 3: 1.0}, LABELS[kind])
    for given in (earlier, az.from_netcdf(tmp_path / "earlier.nc")):
        result = check(given, model)
        for name in ("level", "twice"):
            assert list(result["flags"][name].values) == ["unknown", "ok", "shifted", "unknown"]
        pm_vbdiag.assert_reliable(result)
        np.testing.assert_allclose(result["diagnostics"]["mean"], [1, 3, 7, 1], atol=0.01)
    assert np.isnan(result["approximation"]["level"].values[..., [0, 3]]).all()
    for plot in (pm_vbdiag.plot_flags, pm_vbdiag.plot_marginals, pm_vbdiag.plot_pairs):
        plot(result)
    plt.close("all")


def test_an_approximation_says_nothing_of_a_group_in_another_ones_place():
    approx = mean_field(shops({0: 1.0, 1: 2.0}), [1.0, 2.0], 0.1)
    assert list(check(approx, shops({0: 1.0, 2: 2.0}))["flags"]["level"].values) == [
        "ok",
        "unknown",
    ]


def test_the_shares_of_other_groups_are_all_unknown():
    def shares(names):
        with pm.Model(coords={"party": list(names)}) as model:
            pm.Dirichlet("p", np.full(len(names), 30.0), dims="party")
        return model

    earlier = pm_vbdiag.fit(shares("abc"), random_seed=0, quiet=True)
    assert set(check(earlier, shares("cab"))["flags"]["p"].values) == {"ok"}
    result = check(earlier, shares("abcd"))
    assert set(result["flags"]["p"].values) == {"unknown"}
    np.testing.assert_allclose(pm_vbdiag.summary(result)["mean"], 0.25, atol=0.005)
