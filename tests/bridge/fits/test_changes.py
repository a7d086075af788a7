import cloudpickle
import numpy as np
import pymc as pm
import pytest

from tests.checks import assert_finds, check, flags, verdict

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
    with pytest.raises(ValueError, match="observations in rows, got one value in every row"):
        check(approx)
    pm.set_data({"y": Y[:7] + 9}, model=approx.model)
    result = check(approx)
    assert "ok" not in flags(result)
    assert "; the data changed after the fit" in verdict(result)


def line(observed):
    with pm.Model() as model:
        level = pm.Normal("a", pm.Data("guess", 0.0), 100)
        pm.Normal("rows", level + 2 * pm.Data("x", X), observed=observed())
    return model


def converged(model):
    start = {"start": {"a": 3.0}, "start_sigma": {"a": 0.1}}
    return pm.fit(150, model=model, progressbar=False, random_seed=0, **start)


KINDS = {
    "approximation": lambda approx: approx,
    "draws": lambda approx: approx.sample(100, random_seed=0),
    "result": check,
    "pickled": lambda approx: cloudpickle.loads(cloudpickle.dumps(approx)),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_counterfactual_is_refused_with_its_container(kind):
    given = KINDS[kind](converged(model := line(lambda: Y)))
    pm.set_data({"x": X + 0.3}, model=model)
    with pytest.raises(ValueError, match=r"Expected the predictors .*\bx\b"):
        check(given, model)
    pm.set_data({"x": X}, model=model)
    assert_finds(check(given, model), np.mean(Y - 2 * X), 0.1)


@pytest.mark.parametrize("kind", KINDS)
def test_new_observations_are_checked(kind):
    given = KINDS[kind](converged(model := line(lambda: pm.Data("y", Y))))
    if kind != "approximation":
        pm.set_data({"x": X + 1}, model=model)
        with pytest.raises(ValueError, match="other values in x"):
            check(given, model)
    pm.set_data({"x": X[:25] + 1, "y": Y[:25]}, model=model)
    assert_finds(check(given, model), np.mean(Y[:25] - 2 * X[:25] - 2), 0.2)


def test_another_prior_is_no_counterfactual():
    earlier = check(converged(model := line(lambda: Y)))
    pm.set_data({"guess": 5.0}, model=model)
    assert_finds(check(earlier, model), np.mean(Y - 2 * X), 0.1)


def test_a_fit_to_swapped_batches_is_not_corrected_to_the_last():
    model, rng = line(lambda: pm.Data("y", Y)), np.random.default_rng(0)
    feed = lambda *_: pm.set_data({"y": rng.normal(3 + 2 * X)}, model=model)  # noqa: E731
    start = {"start": {"a": 3.0}, "start_sigma": {"a": 0.1}}
    approx = pm.fit(150, model=model, progressbar=False, random_seed=0, callbacks=[feed], **start)
    result = check(approx)
    assert not result["diagnostics"]["reliable"].any() and "data=batches" in verdict(result)
