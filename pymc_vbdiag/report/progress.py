"""A progress bar over the stages of a check."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, ProgressColumn, TextColumn, TimeElapsedColumn
from rich.text import Text

from pymc_vbdiag.core.target import Target
from pymc_vbdiag.diagnosis import STAGES


class _Evaluations(ProgressColumn):
    """Reads the target's counter whenever the bar is drawn, so that counting costs nothing."""

    def __init__(self, target: Target) -> None:
        super().__init__()
        self._target = target

    def render(self, task: object) -> Text:
        return Text(f"{self._target.evals:,} evaluations")


@contextmanager
def show_progress(target: Target, enabled: bool) -> Iterator[Callable[[str], None]]:
    """Yield a function to call with each stage's name."""
    if not enabled:
        yield lambda name: None
        return
    columns = (
        TextColumn("{task.description}"),
        BarColumn(),
        _Evaluations(target),
        TimeElapsedColumn(),
    )
    with Progress(*columns, console=Console(stderr=True)) as bar:
        task = bar.add_task("", total=len(STAGES))
        yield lambda name: bar.update(task, description=name, completed=STAGES.index(name))
        bar.update(task, description="checked", completed=len(STAGES))
