"""Make a model's reference moments, in unconstrained space, from a long run of nutpie."""

from typing import Any

import arviz as az
import numpy as np
import nutpie
import xarray as xr

# No contender is run with this seed.
SEED = 20_240_229
CHAINS = 4
# Per chain: nutpie's default run has 6,000 in all. Large models get fewer, for the time they take.
DRAWS, LARGE_DRAWS, LARGE_FROM = 5000, 2000, 1000
# Above the default of 0.8, so that the chains enter narrower places.
TARGET_ACCEPT = 0.9
# Correlations are kept for this many leading parameters.
BLOCK = 30


def long_run(model: Any, **settings: Any) -> dict[str, Any]:
    """Return `mean`, `sd` and a `block`'s `corr`, and the `quality` of the run behind them."""
    compiled = nutpie.compile_pymc_model(model)
    draws = LARGE_DRAWS if compiled.n_dim >= LARGE_FROM else DRAWS
    trace = nutpie.sample(
        compiled,
        chains=CHAINS,
        cores=1,
        seed=SEED,
        store_unconstrained=True,
        save_warmup=False,
        progress_bar=False,
        **{"draws": draws, "target_accept": TARGET_ACCEPT} | settings,
    )
    stats = trace["sample_stats"]
    chains = stats["unconstrained_draw"].values
    points, block = chains.reshape(-1, compiled.n_dim), np.arange(min(BLOCK, compiled.n_dim))
    ess = az.ess(xr.Dataset({"x": (("chain", "draw", "param"), chains)}), method="mean")
    return {
        "mean": points.mean(axis=0),
        "sd": points.std(axis=0),
        "block": block,
        "corr": np.corrcoef(points[:, block].T),
        "quality": {
            "least_ess": round(float(ess["x"].min())),
            "divergences": int(stats["diverging"].sum()),
        },
    }
