"""A regression whose posterior is known for any rows, and ways to stream them."""

import numpy as np
import pymc as pm

PRIOR_SD = 3.0


def regression_rows(count, seed=0):
    """Rows sorted by outcome, with a column that drifts and one that is nearly always zero."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(count, 3))
    x[:, 1] = 0.9 * x[:, 0] + 0.4 * x[:, 1] + np.linspace(0, 1, count)
    x[:, 2] = np.isin(np.arange(count), rng.choice(count, 4))
    y = x @ [1.0, -0.5, 2.0] + rng.normal(size=count)
    return {"x": x[np.argsort(y)], "seen": np.sort(y)}


def regression(rows, total_size=None, held=50):
    with pm.Model() as model:
        mean = pm.Data("x", rows["x"][:held]) @ pm.Normal("b", 0, PRIOR_SD, shape=3)
        seen = pm.Data("seen", rows["seen"][:held])
        pm.Normal("y", pm.Deterministic("mu", mean), observed=seen, total_size=total_size)
    return model


def exact(rows):
    """Return the posterior's means and sds, and the log evidence."""
    x, y = rows["x"], rows["seen"]
    cov = np.linalg.inv(x.T @ x + np.eye(3) / PRIOR_SD**2)
    mean = cov @ x.T @ y
    evidence = -(len(y) * np.log(2 * np.pi) + y @ y - mean @ x.T @ y) / 2
    return mean, np.sqrt(np.diag(cov)), evidence + np.linalg.slogdet(cov / PRIOR_SD**2)[1] / 2


class Batches:
    """Every row once; `edit` may change a batch, given its number and that of the pass."""

    def __init__(self, rows, size=1000, edit=lambda batch, number, passes: batch):
        self.rows, self.size, self.edit, self.passes = rows, size, edit, 0

    def __iter__(self):
        self.passes += 1
        for number, start in enumerate(range(0, len(next(iter(self.rows.values()))), self.size)):
            batch = {k: v[start : start + self.size].copy() for k, v in self.rows.items()}
            yield self.edit(batch, number, self.passes)
