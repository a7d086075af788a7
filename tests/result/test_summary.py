import numpy as np
import pandas as pd
import pytest

from pymc_vbdiag import summary
from tests.planted import planted

BETA = {"beta[intercept]", "beta[age]", "beta[dose]"}


def test_faults_come_first_then_unknown_then_ok():
    shift, ratio = [0.0, 0.5, 0.7, 0.1, 0.0], [1.0, 1.0, 1.0, 1.0, 3.0]
    table = summary(planted(shift, ratio, reliable=[True, True, False, True, True]))
    assert list(table.index) == ["x[4]", "x[1]", "x[2]", "x[3]", "x[0]"]
    assert list(table["flag"]) == ["too_narrow", "shifted", "unknown", "ok", "ok"]


def test_it_is_a_frame_of_unrounded_numbers(regression_result):
    table = summary(regression_result)
    assert isinstance(table, pd.DataFrame)
    assert type(table.iloc[:2]) is pd.DataFrame
    assert table["reliable"].dtype == bool
    assert table.loc["beta[age]", "sd"] == regression_result["diagnostics"]["sd"].values[1]


@pytest.mark.parametrize(("round_to", "expected"), [(1, 0.0), (3, 0.012), ("3g", 0.0123)])
def test_rounding_on_request(round_to, expected):
    table = summary(planted([0.012345], 1.0), round_to=round_to)
    assert table.loc["x[0]", ["mean_shift", "flag"]].tolist() == [expected, "ok"]


@pytest.mark.parametrize("kind", ["stats", "diagnostics"])
def test_the_short_kinds_fit_a_terminal(regression_result, kind):
    table = summary(regression_result, kind=kind)
    pd.testing.assert_frame_equal(table, summary(regression_result)[table.columns])
    assert max(map(len, table.to_string().splitlines())) <= 80


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"var_names": ["sigma", "contrast", "sigma"]}, {"sigma", "contrast"}),
        ({"var_names": "sigma_log__"}, {"sigma"}),
        ({"var_names": "~beta"}, {"sigma", "contrast"}),
        ({"var_names": "ta", "filter_vars": "like"}, BETA),
        ({"var_names": ["t", "~con"], "filter_vars": "like"}, BETA),
        ({"var_names": "a$", "filter_vars": "regex"}, BETA | {"sigma"}),
        ({"coords": {"predictor": "age"}}, {"beta[age]", "sigma", "contrast"}),
        (
            {"var_names": "beta", "coords": {"predictor": ["dose", "age"]}},
            BETA - {"beta[intercept]"},
        ),
    ],
)
def test_selection(regression_result, options, expected):
    table, whole = summary(regression_result, **options), summary(regression_result)
    pd.testing.assert_frame_equal(table, whole[whole.index.isin(expected)])


def test_coords_take_dates_slices_and_repeated_labels():
    days = pd.date_range("2024-01-01", periods=4).values
    dated = planted(np.arange(4.0), 1.0, names=days)
    assert list(summary(dated, coords={"k": "2024-01-02"}).index) == ["x[2024-01-02]"]
    assert list(summary(dated, coords={"k": slice("2024-01-03", None)})["vi_mean"]) == [3, 2]
    repeated = planted(np.arange(3.0), 1.0, names=["a", "b", "a"])
    assert list(summary(repeated, coords={"k": ["a"]}).index) == ["x[2]", "x[0]"]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"var_names": "betta"}, ValueError, "Did you mean 'beta'"),
        ({"var_names": []}, ValueError, "to select something"),
        ({"var_names": [1]}, TypeError, "to hold strings"),
        ({"var_names": "a$", "filter_vars": "like"}, ValueError, "to select something"),
        ({"var_names": "(", "filter_vars": "regex"}, ValueError, "regular expression"),
        ({"filter_vars": "glob"}, ValueError, "`filter_vars`"),
        ({"coords": {"predictors": "age"}}, ValueError, "Did you mean 'predictor'"),
        ({"coords": {"predictor": "sex"}}, ValueError, "among intercept, age, dose, got 'sex'"),
        ({"coords": ["age"]}, TypeError, "`coords`"),
        ({"kind": "short"}, ValueError, "`kind`"),
        ({"round_to": 0.1}, ValueError, "`round_to`"),
    ],
)
def test_bad_options(regression_result, options, error, message):
    with pytest.raises(error, match=message):
        summary(regression_result, **options)


def test_a_narrow_terminal_shows_what_matters_most(regression_result, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    with pd.option_context("display.max_columns", 0):
        header, *rows = repr(summary(regression_result)).splitlines()
    assert header.split() == ["flag", "reliable", "mean", "sd", "mean_shift", "sd_ratio"]
    assert max(map(len, rows)) <= 80
