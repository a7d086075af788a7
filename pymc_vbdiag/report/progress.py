"""A progress bar, and an early word on the fit if the check proves long."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, Progress, ProgressColumn, TextColumn, TimeElapsedColumn
from rich.text import Text

from pymc_vbdiag.core.gaussian import Gaussian
from pymc_vbdiag.core.problem import Observer

# A check that has taken this long, or is likely to, says what it knows so far.
LONG_SECONDS = 15.0
# The best Gaussian is no posterior yet, so only a shift of this many sds is mentioned,
GROSS_SHIFT = 1.0
# or an sd that is off by this factor.
GROSS_RATIO = 2.0


class _Counts(ProgressColumn):
    """Reads the evaluations whenever the bar is drawn, so that counting costs nothing."""

    def __init__(self) -> None:
        super().__init__()
        self.evals: Callable[[], float] = lambda: 0
        self.passes = ""

    def render(self, task: object) -> Text:
        return Text(self.passes or f"{self.evals():,.0f} evaluations")


class _Display(Observer):
    """Keeps a bar up to date."""

    def __init__(self, bar: Progress, counts: _Counts, fit: Gaussian | None) -> None:
        self._bar, self._counts, self._fit = bar, counts, fit
        self._task = bar.add_task("compiling", total=1.0, left="")
        self._started = self._stage_started = time.monotonic()
        self._early_word = ""

    def begins(self, stage: str) -> None:
        self._stage_started = time.monotonic()
        self._bar.update(self._task, description=stage, left="")
        self._speak_if_long(0.0)

    def reads(self, passes: int, rows: int) -> None:
        self._counts.passes = f"pass {passes}, {rows:,} rows"
        self._bar.update(self._task, description="full data")

    def counts(self, evals: Callable[[], float]) -> None:
        self._counts.evals = evals

    def located(self, best: Gaussian) -> None:
        if self._fit is not None:
            self._early_word = early_word(self._fit, best)
            self._speak_if_long(0.0)

    def judged(self, settled: float, work_left: float) -> None:
        seconds = work_left * (time.monotonic() - self._stage_started)
        left = f"about {timedelta(seconds=round(seconds))} left" if seconds >= 1 else ""
        self._bar.update(self._task, completed=settled, left=left)
        self._speak_if_long(seconds)

    def ends(self) -> None:
        self._bar.update(self._task, description="done", left="")

    def _speak_if_long(self, seconds_left: float) -> None:
        if self._early_word and time.monotonic() - self._started + seconds_left > LONG_SECONDS:
            self._bar.console.print(self._early_word, markup=False, highlight=False)
            self._early_word = ""


def early_word(fit: Gaussian, best: Gaussian) -> str:
    """Say how a fit compares with the affine method's Gaussian."""
    is_shifted = np.abs(fit.mean - best.mean) > GROSS_SHIFT * np.maximum(best.sd, fit.sd)
    count = np.count_nonzero(is_shifted | (np.abs(np.log(best.sd / fit.sd)) > np.log(GROSS_RATIO)))
    if not count:
        return "So far: the affine method finds no gross fault in the fit. The check goes on."
    return (
        f"So far: the affine method finds the fit far off in {count:,} of {fit.dim:,} parameters. "
        "The check goes on."
    )


@contextmanager
def show_progress(enabled: bool, fit: Gaussian | None = None) -> Iterator[Observer]:
    """Yield what the check reports its progress to."""
    if not enabled:
        yield Observer()
        return
    columns = (
        TextColumn("{task.description}"),
        BarColumn(),
        TextColumn("{task.percentage:.0f}% settled"),
        counts := _Counts(),
        TimeElapsedColumn(),
        TextColumn("{task.fields[left]}"),
    )
    with Progress(*columns, console=Console(stderr=True)) as bar:
        yield (display := _Display(bar, counts, fit))
        display.ends()
