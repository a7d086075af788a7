import numpy as np
import pymc as pm
import pytest

from tests.checks import check, flags, verdict

pytestmark = pytest.mark.usefixtures("interpreted")

X = np.linspace(-1, 1, 100)
Y = np.random.default_rng(0).normal(3 + 2 * X)


def unconverged(batched=False):
    with pm.Model():
        x, y = pm.Data("x", X), pm.Data("y", Y)
        x, y = pm.Minibatch(x, y, batch_size=20) if batched else (x, y)
        line = pm.Normal("a", 0, 5) + pm.Normal("b", 0, 5) * x
        pm.Normal("rows", line, observed=y, total_size=100 if batched else None)
        start = {"start_sigma": {"a": 0.1, "b": 0.1}, "random_seed": 0}
        return pm.fit(150, progressbar=False, **start)


@pytest.mark.parametrize("batched", [False, True])
def test_the_losses_tell_changed_data_from_an_unconverged_fit(batched):
    approx = unconverged(batched)
    assert "not converged" in (before := verdict(check(approx)))
    assert "changed" not in before
    pm.set_data({"y": Y + 6}, model=approx.model)
    assert "; the data changed after the fit" in (after := verdict(check(approx)))
    assert "converged" not in after


def test_rows_for_predictions():
    approx = unconverged()
    pm.set_data({"x": X[:7]}, model=approx.model)
    with pytest.raises(ValueError, match=r"equal lengths in rows, .*'x': \(7,\), 'y': \(100,\)"):
        check(approx)
    pm.set_data({"y": np.zeros(7)}, model=approx.model)
    result = check(approx)
    assert "ok" not in flags(result)
    assert "; the data changed after the fit" in verdict(result)
