import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_vbdiag as pm_vbdiag
from tests.checks import assert_finds
from tests.rows.models import Batches, regression, regression_rows

pytestmark = pytest.mark.usefixtures("interpreted")

ROWS = regression_rows(3000)


def in_batch(number, name, change):
    def edit(batch, own, passes):
        return batch | {name: change(batch[name])} if own == number else batch

    return Batches(ROWS, 500, edit)


def at_seven(value):
    return lambda values: np.where(np.arange(len(values)) == 7, value, values)


class Restarts:
    def __init__(self, start):
        self.start = start

    def __iter__(self):
        return self.start()


def once():
    spent = iter(Batches(ROWS))
    return Restarts(lambda: spent)


def reshuffled():
    rng = np.random.default_rng(0)
    while True:
        rows = rng.choice(3000, 500)
        yield {name: values[rows] for name, values in ROWS.items()}


SOURCES = {
    "only once": lambda: iter(Batches(ROWS)),
    "empty in pass 2": once,
    "to end, .* each row about": lambda: Restarts(lambda: itertools.cycle(Batches(ROWS))),
    "to end": lambda: Restarts(reshuffled),
    "an empty source": list,
    "empty": lambda: [{"x": np.empty((0, 3)), "seen": np.empty(0)}],
    "changed: 3,000 rows in the first, and other values": lambda: Batches(
        ROWS, edit=lambda batch, number, passes: batch | {"x": batch["x"] * passes}
    ),
    "changed: 3,000 rows in the first, and 2,997": lambda: Batches(
        ROWS, edit=lambda batch, number, passes: {k: v[passes - 1 :] for k, v in batch.items()}
    ),
    "values for seen in each batch": lambda: {"x": ROWS["x"]},
    "values for x in each batch": lambda: {"seen": ROWS["seen"]},
    "Is 'seem' meant to be 'seen'": lambda: {"x": ROWS["x"], "seem": ROWS["seen"]},
    "seen in every batch, got only x in batch 1": lambda: [ROWS, {"x": ROWS["x"]}],
    "equally many rows .* batch 3": lambda: in_batch(3, "seen", lambda values: values[1:]),
    r"x to have the shape \(rows, 3\).* batch 2": lambda: in_batch(2, "x", lambda x: x[:, :2]),
    "NaN in row 7 of batch 4": lambda: in_batch(4, "seen", at_seven(np.nan)),
    "infinity in seen in row 7 of batch 5": lambda: in_batch(5, "seen", at_seven(np.inf)),
    "numbers in seen": lambda: in_batch(1, "seen", lambda values: values.astype(str)),
    "mapping or a DataFrame": lambda: [ROWS["x"]],
    "Parquet file .* at 'rows.parquet'": lambda: "rows.parquet",
    "iterable of batches": lambda: 3,
}


@pytest.mark.parametrize("message", SOURCES)
def test_a_bad_source_is_named(message):
    model = regression(ROWS)
    with pytest.raises((TypeError, ValueError), match=message):
        pm_vbdiag.fit(model, data=SOURCES[message](), quiet=True)
    np.testing.assert_array_equal(model["x"].get_value(), ROWS["x"][:50])


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (5, "index beyond the effects among group .* row 7 of batch 2"),
        (0.5, "0.5 in row 7 of batch 2"),
    ],
)
def test_a_bad_index_is_named(value, message):
    with pm.Model() as model:
        mean = pm.Normal("u", shape=5)[pm.Data("group", [0, 1])]
        pm.Normal("y", mean, observed=pm.Data("seen", [0.0, 0.0]))
    batches = [{"group": np.arange(20) % 5, "seen": np.linspace(0.01, 0.9, 20)} for _ in range(4)]
    batches[2]["group"] = at_seven(value)(batches[2]["group"])
    with pytest.raises(ValueError, match=message):
        pm_vbdiag.fit(model, data=batches, quiet=True)


LIKELIHOODS = {
    "centred": lambda b, x, y: pm.Normal("y", b * (x - x.mean()), observed=y),
    "series": lambda b, x, y: pm.Normal("y", b * x.cumsum(), observed=y),
    "walk": lambda b, x, y: pm.GaussianRandomWalk(
        "y", b * x.sum() * 0 + b, init_dist=pm.Normal.dist(), observed=y
    ),
    "scaled": lambda b, x, y: pm.Normal("y", b * x / x.max(), observed=y),
    "first row": lambda b, x, y: pm.Normal("y", b * (x - x[0]), observed=y),
    "lagged": lambda b, x, y: pm.Normal("y", b * pt.concatenate([x[:1], x[:-1]]), observed=y),
    "reversed": lambda b, x, y: pm.Normal("y", b * x[::-1], observed=y),
    "sorted": lambda b, x, y: pm.Normal("y", b * pt.sort(x), observed=y),
    "shares": lambda b, x, y: pm.Normal("y", pt.special.softmax(b * x), observed=y),
    "trend": lambda b, x, y: pm.Normal("y", b * x * pt.arange(x.shape[0]), observed=y),
    "averaged": lambda b, x, y: pm.Potential("y", -3000 * ((y - b * x) ** 2).mean()),
    "fixed rows": lambda b, x, y: pm.Normal("y", b * x + np.arange(9), observed=y),
}


@pytest.mark.parametrize("is_sorted", [False, True])
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_a_likelihood_that_does_not_add_up_is_refused_at_the_first_batch(name, is_sorted):
    # Sorted codes are the same throughout a batch.
    x = np.repeat([1.0, 2.0, 3.0], 1000) if is_sorted else ROWS["x"][:, 0]
    rows = {"x": x, "seen": ROWS["seen"]}
    with pm.Model() as model:
        LIKELIHOODS[name](pm.Normal("b"), *(pm.Data(k, v[:9]) for k, v in rows.items()))
    read = []
    with pytest.raises(ValueError, match="likelihood that adds up over"):
        pm_vbdiag.fit(model, data=Batches(rows, 100, lambda batch, *_: read.append(1) or batch))
    assert len(read) == 1


def test_what_cannot_be_streamed():
    with pytest.raises(ValueError, match="log_likelihood=False"):
        pm_vbdiag.fit(regression(ROWS), data=ROWS, log_likelihood=True)
    with pytest.raises(ValueError, match="do not read the rows"):
        pm_vbdiag.fit(regression(ROWS), data=ROWS, var_names="mu", quiet=True)
    with pm.Model() as model:
        pm.Normal("u", pm.Data("x", np.zeros(4)).mean())
    with pytest.raises(ValueError, match="in the prior of u"):
        pm_vbdiag.fit(model, data=[np.ones(4)], quiet=True)
    with pm.Model() as model:
        pm.Normal("u")
    with pytest.raises(ValueError, match=r"pm\.Data containers"):
        pm_vbdiag.fit(model, data=[np.ones(4)], quiet=True)


def test_rows_that_repeat_by_chance_are_not_taken_for_epochs():
    y = np.random.default_rng(0).integers(400, size=30_000)
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mu"), 100, observed=pm.Data("seen", [0.0]))
    found = pm_vbdiag.fit(model, data=Batches({"seen": y}), random_seed=0, quiet=True)
    assert found["diagnostics"]["mean"].item() == pytest.approx(y.mean(), abs=0.05)


@pytest.mark.parametrize(
    ("data", "got"),
    [
        (lambda: list(Batches(ROWS, 100)) * 2, "6,000 or more"),
        (lambda: list(Batches(ROWS, 100))[1:], "2,900"),
        (lambda: {name: values[:2000] for name, values in ROWS.items()}, "2,000"),
        (lambda: Restarts(lambda: itertools.cycle(Batches(ROWS))), ".* or more"),
    ],
)
def test_a_source_with_other_rows_than_total_size_is_refused(data, got):
    with pytest.raises(ValueError, match=f"3,000 rows that are the total_size of y .* got {got}"):
        pm_vbdiag.fit(regression(ROWS, 3000), data=data(), quiet=True)


@pytest.mark.parametrize(
    ("factor", "is_for_batches"), [(-0.5 * 30, True), (-30, True), (-0.5 / 0.2**2, False)]
)
def test_a_factor_for_batches_is_told_from_a_constant_by_its_value(factor, is_for_batches):
    with pm.Model() as model:
        residuals = pm.Data("seen", np.zeros(100)) - pm.Flat("mu")
        pm.Potential("rows", factor * (residuals**2).sum())
    data = np.split(ROWS["seen"], 30)
    if is_for_batches:
        with pytest.raises(ValueError, match="rows to count each row of `data` once"):
            pm_vbdiag.fit(model, data=data, quiet=True)
    else:
        result = pm_vbdiag.fit(model, data=data, random_seed=0, quiet=True)
        assert_finds(result, ROWS["seen"].mean(), 0.2 / 3000**0.5)
