"""Save a small result of the installed stack: ``python -m tests.result.saved.make``.

Run it on each stack when the format's version rises, and keep the older files.
"""

from pathlib import Path

import numpy as np
import pymc as pm

import pymc_vbdiag as pm_vbdiag
from pymc_vbdiag.result.schema import FORMAT_VERSION
from tests.fits import mean_field

FOLDER = Path(__file__).parent


def make_fit():
    """The posterior has x[a] ~ N(1, 0.5), x[é] ~ N(-2, 0.5) and log s ~ N(0, 0.25)."""
    with pm.Model(coords={"k": ["a", "é"]}) as model:
        x = pm.Flat("x", dims="k")
        pm.LogNormal("s", 0, 0.25)
        pm.Deterministic("total", x.sum())
        pm.Normal("y", x, pm.Data("noise", 0.5), observed=np.array([1.0, -2.0]), dims="k")
    return mean_field(model, [1.5, -2.0, 0.0], [0.5, 0.25, 0.25])


if __name__ == "__main__":
    result = pm_vbdiag.check(make_fit(), draws=50, random_seed=0)
    name = f"format{FORMAT_VERSION}_pymc{pm.__version__.split('.')[0]}.nc"
    result.to_netcdf(FOLDER / name, engine="h5netcdf")
