"""Go through bambi and pymc-marketing as their users do, and compare with their own samplers.

Also refit a healthy hierarchy night after night, and count the alarms of `assert_reliable`.
"""

import argparse
import logging
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy import special

import pymc_vbdiag as pm_vbdiag
from benchmarks.scoring import is_right

SAMPLE = ("chain", "draw")
LONG_RUN: dict[str, Any] = {"draws": 3000, "chains": 2, "random_seed": 0, "progressbar": False}


def compare(title: str, ours: Any, theirs: Any) -> None:
    """Print how two sets of draws of one quantity agree."""
    ours = ours.transpose(*theirs.dims)
    (mean, sd), (centre, scale) = (
        (d.mean(SAMPLE).values, d.std(SAMPLE).values) for d in (ours, theirs)
    )
    varies = scale > 0
    print(
        f"{title}: {is_right((mean, sd), (centre, scale))[varies].sum()} of {varies.sum()} right, "
        f"worst mean {np.abs((mean - centre) / scale)[varies].max():.2f} sds, "
        f"worst sd {np.abs(sd / scale - 1)[varies].max():.1%}"
    )


def glmm() -> None:
    """Check a logistic model with random slopes and a spline."""
    import bambi as bmb

    rng, rows = np.random.default_rng(0), 2500
    data = pd.DataFrame(
        {
            "age": rng.uniform(20, 70, rows),
            "dose": rng.gamma(4, 0.5, rows),
            "site": rng.integers(25, size=rows),
        }
    )
    level, slope = rng.normal(0, [[0.7], [0.3]], (2, 25))[:, data["site"]]
    odds = np.sin(data["age"] / 10) - 1.5 + level + (0.5 + slope) * data["dose"]
    data["cured"] = rng.binomial(1, special.expit(odds))
    formula = "cured ~ bs(age, df=5) + dose + (1 + dose|site)"
    priors = {"bs(age, df=5)": bmb.Prior("Normal", mu=0, sigma=3)}
    model = bmb.Model(formula, data, family="bernoulli", priors=priors)
    approx = model.fit(inference_method="vi", random_seed=0, progressbar=False)
    result = pm_vbdiag.check(approx, model, random_seed=0, progressbar=False)
    sampled = model.fit(cores=1, nuts={"target_accept": 0.95}, **LONG_RUN)
    for name in sampled["posterior"].data_vars:
        compare(name, result["posterior"][name], sampled["posterior"][name])
    compare(
        "predict",
        *(model.predict(one, inplace=False)["posterior"]["p"] for one in (result, sampled)),
    )
    for method, options in {
        "predictions": {"conditional": {"age": [30, 45, 60], "dose": [1, 3]}},
        "slopes": {"wrt": "dose", "conditional": {"age": [30, 45, 60]}},
    }.items():
        found = (getattr(bmb.interpret, method)(model, one, **options) for one in (result, sampled))
        ours, theirs = (getattr(one, "summary", one).iloc[:, -3:].to_numpy() for one in found)
        # The interval holds 94% of a nearly normal quantity.
        width, own_width = np.ptp(theirs, axis=1), np.ptp(ours, axis=1)
        shift = np.abs(ours - theirs)[:, 0] / (width / 3.76)
        print(
            f"interpret.{method}: worst mean {shift.max():.2f} sds, "
            f"worst interval {np.abs(own_width / width - 1).max():.1%}"
        )


def mmm() -> None:
    """Check a marketing mix model of three channels over three years."""
    from pymc_marketing.mmm import MMM, GeometricAdstock, LogisticSaturation
    from scipy import signal

    rng, channels, weeks = np.random.default_rng(0), ["tv", "radio", "search"], 156
    X = pd.DataFrame(rng.gamma(0.8, 1, (weeks, 3)), columns=channels)
    carried = signal.lfilter([0.6], [1, -0.4], X / X.max(), axis=0)
    X["date"], X["price"] = (
        pd.date_range("2023-01-02", periods=weeks, freq="W-MON"),
        rng.normal(size=weeks),
    )
    y = 5 + np.tanh(2 * carried) @ [3, 1.5, 2] - 0.3 * X["price"] + rng.normal(0, 0.2, weeks)
    model = MMM(
        date_column="date",
        channel_columns=channels,
        control_columns=["price"],
        target_column="y",
        adstock=GeometricAdstock(l_max=6),
        saturation=LogisticSaturation(),
        yearly_seasonality=2,
    )
    model.build_model(X, y := y.rename("y"))
    model.add_original_scale_contribution_variable(["channel_contribution"])
    fitted = model.fit(X, y, method="advi", random_seed=0, progressbar=False)
    result = pm_vbdiag.check(fitted, model, random_seed=0, progressbar=False)
    name, spend = (
        "channel_contribution_original_scale",
        result["constant_data"]["channel_data"].sum("date"),
    )
    result = pm_vbdiag.derive(result, roas=lambda draws: draws[name].sum("date") / spend)
    print(pm_vbdiag.summary(result, "roas"))
    with tempfile.TemporaryDirectory() as folder:
        model.save(Path(folder, "mmm.nc"))
        ours = MMM.load(Path(folder, "mmm.nc")).idata["posterior"][name].load()
    theirs = model.fit(X, y, target_accept=0.95, **LONG_RUN)["posterior"][name]
    compare("weekly contributions, after save and load", ours, theirs)
    compare("return on spend", result["posterior"]["roas"], theirs.sum("date") / spend)


def nights(count: int = 30, groups: int = 40) -> None:
    """Refit a hierarchy to new data, from a new fit and from the last result in turn."""
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        group, x, y = (
            pm.Data(name, np.zeros(1, kind))
            for name, kind in (("g", int), ("x", float), ("y", int))
        )
        u = pm.Normal("u", pm.Normal("mu"), pm.HalfNormal("tau"), shape=groups)
        rate = pm.Deterministic("rate", pm.math.exp(u))
        pm.Poisson("sales", rate[group] * pm.math.exp(pm.Normal("b") * x), observed=y)
    alarms, evals, last = {"fit": 0, "last result": 0}, {"fit": [], "last result": []}, None
    for night in range(count):
        g, values = (
            rng.integers(groups, size=(rows := rng.integers(300, 600))),
            rng.normal(size=rows),
        )
        sales = rng.poisson(np.exp(rng.normal(0.5, 0.5, groups)[g] + 0.3 * values))
        pm.set_data({"g": g, "x": values, "y": sales}, model=model)
        approx = pm.fit(3000, model=model, random_seed=night, progressbar=False)
        for start, given in {"fit": approx, "last result": last or approx}.items():
            last = pm_vbdiag.check(given, model, random_seed=night, quiet=True)
            evals[start].append(last["diagnostics"].attrs["evals"])
            try:
                pm_vbdiag.assert_reliable(last)
            except AssertionError as error:
                alarms[start] += 1
                print(error)
    for start, number in alarms.items():
        print(
            f"from the {start}: {number} alarms in {count} nights, "
            f"median {np.median(evals[start]):.0f} evaluations"
        )


if __name__ == "__main__":
    cases: dict[str, Any] = {case.__name__: case for case in (glmm, mmm, nights)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.libraries", description=__doc__)
    parser.add_argument("case", choices=cases)
    logging.disable(logging.INFO)
    cases[parser.parse_args().case]()
