"""Count the stock models that our compiler leaves to PyTensor, in whole or in part.

They are bambi's families, pymc-extras' state space models and pymc-marketing's models of customers.
Each one's log density and gradient are also held against PyTensor's.
"""

import argparse
import logging
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_vbdiag.bridge.density.audit import Audit
from pymc_vbdiag.bridge.density.by_jit import JitDensity
from pymc_vbdiag.bridge.density.choice import compile_density
from pymc_vbdiag.bridge.model.compiling import Compiler
from pymc_vbdiag.bridge.model.priors import initial_point
from pymc_vbdiag.bridge.model.reading import read_layout, read_terms

ROWS = 60
Case = tuple[str, Callable[[], pm.Model]]

RESPONSES = {
    "real": ("gaussian", "t", "laplace", "asymmetriclaplace"),
    "positive": ("gamma", "wald", "weibull", "exponential"),
    "share": ("beta",),
    "angle": ("vonmises",),
    "binary": ("bernoulli",),
    "count": tuple(
        f"{kind}{law}"
        for kind in ("", "hurdle_", "zero_inflated_")
        for law in ("poisson", "negativebinomial")
    ),
    "spending": ("hurdle_gamma", "hurdle_lognormal"),
    "p(count, trials)": ("binomial", "beta_binomial", "zero_inflated_binomial"),
    "grade": ("categorical", "cumulative", "sratio"),
    "c(count, trials)": ("multinomial", "dirichlet_multinomial"),
    "censored(positive, side)": ("weibull", "gamma", "gaussian", "t"),
    "truncated(positive, lb=0.001)": ("gaussian", "t", "gamma"),
}


def bambi_cases(rng: np.random.Generator) -> Iterator[Case]:
    """Yield each family, with a slope and a group effect."""
    import bambi as bmb

    real, count = rng.normal(size=ROWS), rng.binomial(8, 0.2, ROWS)
    table = pd.DataFrame({"real": real, "positive": np.exp(real), "count": count}).assign(
        share=rng.beta(2, 2, ROWS),
        angle=np.tanh(real),
        binary=count % 2,
        spending=count * np.exp(real),
        trials=8,
        grade=pd.Categorical(count % 3, ordered=True),
        side=np.where(count > 2, "right", "none"),
        x=rng.normal(size=ROWS),
        group=np.arange(ROWS) % 10,
    )

    def build(response: str, family: str) -> pm.Model:
        model = bmb.Model(f"{response} ~ x + (1 | group)", table, family=family)
        model.build()
        return model.backend.model

    for response, families in RESPONSES.items():
        for family in families:
            yield f"bambi {family}, {response}", partial(build, response, family)


def state_space_cases(rng: np.random.Generator) -> Iterator[Case]:
    """Yield structural, autoregressive and smoothing models, with simple priors."""
    from pymc_extras import statespace as ss
    from pymc_extras.statespace import structural as st

    def build(make: Callable[[], Any]) -> pm.Model:
        space = make()
        values = rng.normal(size=(ROWS, space.k_endog))
        days = pd.date_range("2020-01-01", periods=ROWS)
        with pm.Model(coords=space.coords) as model:
            for name, about in space.param_info.items():
                if name == "P0" or "cov" in name:
                    scales = pm.HalfNormal(f"{name}_diagonal", shape=about["shape"][0])
                    pm.Deterministic(name, pt.diag(scales))
                else:
                    pm.Beta(name, 2, 8, shape=about["shape"])
            space.build_statespace_graph(pd.DataFrame(values, days, space.observed_states))
        return model

    def structural(part: Any) -> Any:
        return (st.LevelTrend(order=2) + part + st.MeasurementError()).build(verbose=False)

    makers = {
        "seasons": lambda: structural(st.TimeSeasonality(7)),
        "frequencies": lambda: structural(st.FrequencySeasonality(12, n=2)),
        "cycle": lambda: structural(st.Cycle(estimate_cycle_length=True, dampen=True)),
        "autoregression": lambda: structural(st.Autoregressive(2)),
        "SARIMAX": lambda: ss.BayesianSARIMAX((2, 0, 1), verbose=False),
        "VARMAX": lambda: ss.BayesianVARMAX((1, 0), endog_names=["a", "b"], verbose=False),
        "ETS": lambda: ss.BayesianETS(("A", "A", "N"), endog_names=["a"], verbose=False),
    }
    for name, make in makers.items():
        yield f"state space {name}", partial(build, make)


def customer_cases(rng: np.random.Generator) -> Iterator[Case]:
    """Yield the models of buying, leaving and spending."""
    from pymc_marketing import clv

    frequency = 1 + rng.integers(4, size=ROWS)
    table = pd.DataFrame({"customer_id": range(ROWS), "frequency": frequency}).assign(
        recency=frequency + rng.integers(5, size=ROWS),
        T=10,
        monetary_value=rng.gamma(4, 5, ROWS),
        cohort="first",
    )

    def build(name: str) -> pm.Model:
        wrapper = getattr(clv, name)()
        wrapper.build_model(table)
        return wrapper.model

    for stem in (
        "BetaGeo",
        "ModifiedBetaGeo",
        "ParetoNBD",
        "BetaGeoBetaBinom",
        "GammaGamma",
        "ShiftedBetaGeo",
    ):
        yield f"customers {stem}", partial(build, f"{stem}Model")


def outcome(model: pm.Model, rng: np.random.Generator) -> str:
    """Say how a model's log density is compiled."""
    layout, terms = read_layout(model), list(read_terms(model, {}).values())
    points = initial_point(model, layout) + 0.1 * rng.standard_normal((3, layout.dim))
    density = compile_density(model, layout, terms, Compiler(), points[0])
    if not isinstance(density, JitDensity):
        return "left to PyTensor"
    if not Audit(model, layout, points).density_agrees(density.kernels, terms):
        return "differs from PyTensor"
    return "compiled but for an Op" if density.kernel.runs_python else "compiled"


def main() -> None:
    """Print each model's outcome, with the cause of any fallback, and the counts."""
    argparse.ArgumentParser(description=__doc__).parse_args()
    logging.basicConfig(format="    %(message).200s")
    logging.getLogger("pymc_vbdiag").setLevel(logging.DEBUG)
    rng, outcomes = np.random.default_rng(0), []
    for cases in (bambi_cases, state_space_cases, customer_cases):
        for name, build in cases(rng):
            outcomes.append(outcome(build(), rng))
            print(f"{name}: {outcomes[-1]}", flush=True)
    print(pd.Series(outcomes).value_counts().to_string())


if __name__ == "__main__":
    main()
