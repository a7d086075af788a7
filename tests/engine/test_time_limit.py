"""`max_time` and the progress bar, on a clock that only evaluations move."""

from types import SimpleNamespace

import numpy as np
import pytest
from rich.progress import Progress
from scipy import special

from pymc_vbdiag.core import deadline
from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.problem import Problem, Settings
from pymc_vbdiag.engine.whole import estimate
from pymc_vbdiag.methods import Target
from pymc_vbdiag.report import progress
from tests.checks import check, verdict
from tests.problems import assert_honest, funnel, log_gamma, normal


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(deadline, "time", clock)
    monkeypatch.setattr(progress, "time", clock)
    return clock


def timed(clock, density, dim, seconds, cost=lambda evals: 1e-3, **options):
    def slow(x):
        clock.now += cost(target.evals)
        return density(x)

    target = Target(slow, grad=True, max_evals=500_000)
    with target.budget.until(seconds and deadline.Deadline(seconds)):
        return estimate(
            Problem(target, dim), far_off(dim), Settings(**options), np.random.default_rng(0)
        )


def far_off(dim):
    return Gaussian(np.full(dim, 3.0), np.full(dim, 0.7))


@pytest.mark.parametrize("seconds", [0.001, 0.03, 0.3, 1, 3, 12])
@pytest.mark.parametrize(("density", "dim"), [(funnel, 9), (log_gamma(1.5), 60)])
def test_any_limit_is_kept_and_nothing_wrong_is_trusted(clock, density, dim, seconds):
    found = timed(clock, density, dim, seconds)
    # A few evaluations come before any pace is known, and after the work has ended.
    assert clock.now < seconds + 0.02
    skewed = special.digamma(1.5), special.polygamma(1, 1.5) ** 0.5
    truth = (0.0, 1.0) if density is funnel else skewed
    if found.correction.reliable[0]:
        assert_honest(found.correction, 0, *truth)
    assert found.effort.is_short_of_time or found.correction.reliable.all()


def test_what_is_settled_in_time_is_reliable(clock):
    assert timed(clock, normal, 3, 3).correction.reliable.all()


@pytest.mark.parametrize("from_eval", [30, 1500, 9000])
def test_evaluations_that_turn_slow_are_broken_off(clock, from_eval):
    found = timed(clock, log_gamma(1.5), 60, 30, lambda evals: 1e-4 if evals < from_eval else 0.01)
    assert clock.now < 30
    assert found.effort.is_short_of_time


def test_the_verdict_names_the_limit(regression_fit):
    result = check(regression_fit, max_time=1e-6)
    assert not result["diagnostics"]["reliable"].any()
    assert "raise max_time" in verdict(result)
    with pytest.raises(ValueError, match="`max_time` to be a number above 0"):
        check(regression_fit, max_time=-1)


@pytest.mark.parametrize(("cost", "speaks"), [(1e-6, False), (0.1, True)])
def test_only_a_long_check_speaks_early(clock, capsys, cost, speaks):
    display = progress._Display(bar := Progress(), progress._Counts(), far_off(3))
    timed(clock, normal, 3, None, lambda evals: cost, observer=display)
    assert ("far off in 3 of 3 parameters" in capsys.readouterr().out) == speaks
    assert bar.tasks[0].percentage == 100


def test_the_time_left_follows_the_pace_of_the_stage(clock):
    display = progress._Display(bar := Progress(), progress._Counts(), far_off(3))
    clock.now = 100.0
    display.begins("chains")
    clock.now = 110.0
    display.judged(0.4, 9.0)
    assert bar.tasks[0].fields["left"] == "about 0:01:30 left"
    own = Gaussian(np.zeros(2), np.ones(2))
    assert "no gross fault" in progress.early_word(own, Gaussian(own.mean + 0.5, own.sd))


def test_a_slow_beginning_does_not_forfeit_the_time_that_is_left(clock):
    found = timed(clock, log_gamma(1.5), 60, 90, lambda evals: 0.01 if evals < 1500 else 1e-3)
    assert found.correction.reliable.all()
    assert clock.now < 90


def test_time_is_kept_for_a_result_that_is_slow_to_assemble(clock):
    limit = deadline.Deadline(100)
    clock.now = 60.0
    assert limit.affordable(0) > 0
    with limit.judging():
        clock.now += 10
    assert limit.affordable(0) == 0
