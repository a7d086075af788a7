import numpy as np
import pandas as pd
import pytest
import xarray as xr

from benchmarks.peers import report
from benchmarks.peers.modes import outcomes


def run(posterior, method, seconds, settled):
    costs = {"seconds": seconds, "running": seconds, "evals": 100 * seconds}
    return {"posterior": posterior, "method": method, "settled": settled, "right": 1.0} | costs


def test_a_ratio_needs_two_settled_answers():
    runs = pd.DataFrame(
        [
            run("both", "check", 2, True),
            run("both", "nutpie", 6, True),
            run("theirs", "check", 1, False),
            run("theirs", "nutpie", 9, True),
            run("ours", "check", 1, True),
            {"posterior": "ours", "method": "nutpie", "note": "out of time"},
        ]
    )
    assert report.ratios(runs)["First run"].dropna().to_dict() == {"both": 3}
    assert "| median | 3.00 | 3.00 |" in report.tables(runs)


def test_tables_are_written_when_no_run_ended():
    runs = pd.DataFrame([{"posterior": "slow", "method": "ADVI", "note": "out of time"}])
    assert "| ADVI | 0 | 0 | 0 |" in report.tables(runs)


@pytest.mark.parametrize(
    ("centres", "warned", "expected"),
    [
        ([-3, 3], True, outcomes.RIGHT),
        ([3, 3], True, outcomes.WARNED),
        ([3, 3], False, outcomes.SILENT),
        ([np.nan, np.nan], False, outcomes.SILENT),
    ],
)
def test_draws_that_miss_a_mode_are_wrong(centres, warned, expected):
    chains = np.random.default_rng(0).normal(np.array(centres)[:, None], 1, (2, 500))
    draws = xr.Dataset({"x": (outcomes.SAMPLE, chains)})
    assert outcomes.judge(draws, {"x": (0.0, np.sqrt(10))}, warned)["outcome"] == expected


def test_outcomes_are_counted_and_right_answers_timed_apart():
    rows = [
        {"outcome": outcomes.RIGHT, "warned": True, "seconds": 4.0},
        {"outcome": outcomes.SILENT, "warned": False, "seconds": 2.0},
        {"outcome": outcomes.NO_ANSWER},
    ]
    table = outcomes.tabulate(pd.DataFrame(rows).assign(method="SMC"))
    assert table.endswith("| SMC | 1 | 1 | 0 | 1 | 1 | 4.0 | 3.0 |")
