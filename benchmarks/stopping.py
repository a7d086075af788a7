"""Measure when StopWhenConverged ends a fit, against what the same fit does if it goes on.

Distances are the largest error of a mean or a log sd, from the best fit of the family, in the
reference's standard deviations. The columns are:

- needed: the steps after which the distance is within 0.25 of the least that the run reaches;
- gain: by how much the run later comes nearer than it was at the stop;
- moved: the largest change of a mean after the stop, which does not rest on our optimum;
- looks: the callback's time up to the stop over the steps' own, without the estimate.
"""

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import pymc_vbdiag as pm_vbdiag
from benchmarks.posteriors import FOLDER_HELP, from_command_line
from pymc_vbdiag.api.callback import INTERVAL
from pymc_vbdiag.bridge.fits.running import RunningFit

GAIN = 0.25
RECORD_EVERY = 100
# A distance is the median over this share of the run, so that luck does not count as a gain.
SMOOTHING = 0.04


class Witness:
    """Notes when the callback would stop a fit, and lets it run `horizon` times as long."""

    def __init__(self, horizon: float) -> None:
        self.callback, self._horizon = pm_vbdiag.StopWhenConverged(), horizon
        self.fits: list[Any] = []
        self.at_stop: Any = None
        self.seconds = {"estimate": 0.0, "looks": 0.0, "steps": 0.0}

    def __call__(self, approx: Any, losses: Any, index: int) -> None:
        """Follow one step."""
        if index == 1:
            self._running, self._left = RunningFit(approx), time.process_time()
        if self.at_stop is None:
            self._time_callback(approx, losses, index)
        elif index > self._horizon * self.callback.steps:
            raise StopIteration
        if index % RECORD_EVERY == 0:
            self.fits.append(self._running.read())
        self._left = time.process_time()

    def _time_callback(self, approx: Any, losses: Any, index: int) -> None:
        entered = time.process_time()
        self.seconds["steps"] += entered - self._left
        try:
            self.callback(approx, losses, index)
        except StopIteration:
            self.at_stop = self._running.read()
        self.seconds["estimate" if index <= INTERVAL else "looks"] += time.process_time() - entered


def measure(model: Any, sd: Any, steps: int, horizon: float, **options: Any) -> dict[str, Any]:
    """Fit one model whose posterior has these standard deviations."""
    witness = Witness(horizon)
    pm.fit(steps, model=model, callbacks=[witness], progressbar=False, **options)
    callback, last = witness.callback, witness.at_stop or witness.fits[-1]
    best = callback.best

    def distance(fit: Any) -> float:
        return np.abs(np.r_[(fit.mean - best.mean) / sd, np.log(fit.sd / best.sd)]).max()

    width = max(int(SMOOTHING * len(witness.fits)), 1)
    series = pd.Series(map(distance, witness.fits)).rolling(width, center=True).median()
    needed = RECORD_EVERY * (1 + np.argmax(series < series.min() + GAIN))
    end = np.mean([fit.mean for fit in witness.fits[-width:]], axis=0)
    row = {"reason": callback.reason or "not stopped", "steps": callback.steps}
    row |= {"distance": distance(last), "estimate_s": witness.seconds["estimate"]}
    row |= {"looks": witness.seconds["looks"] / witness.seconds["steps"]}
    if callback.reason:
        row |= {"needed": needed, "ratio": callback.steps / needed}
        row |= {"gain": distance(last) - series[callback.steps // RECORD_EVERY :].min()}
        row |= {"moved": np.abs((last.mean - end) / sd).max()}
    return row


def main() -> None:
    """Print a row for each posterior."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", help="the posteriors; all by default")
    parser.add_argument("--folder", type=Path, help=FOLDER_HELP)
    parser.add_argument("--steps", type=int, default=300_000, help="the most steps of one fit")
    parser.add_argument(
        "--horizon", type=float, default=3.0, help="the run's steps over the stop's"
    )
    parser.add_argument("--method", choices=["advi", "fullrank_advi"], default="advi")
    parser.add_argument("--adam", type=float, help="use Adam at this rate, not PyMC's default")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    posteriors = from_command_line(parser, arguments.folder, arguments.names)
    options = {"method": arguments.method, "random_seed": arguments.seed}
    if arguments.adam:
        options["obj_optimizer"] = pm.adam(learning_rate=arguments.adam)
    rows = {}
    for name in arguments.names or posteriors.names:
        model, sd = posteriors.model(name), posteriors.reference(name)["sd"]
        rows[name] = measure(model, sd, arguments.steps, arguments.horizon, **options)
        print(f"{name}: {rows[name]['reason']} at {rows[name]['steps']:,} steps", flush=True)
    print(pd.DataFrame.from_dict(rows, orient="index").round(2).to_string())


if __name__ == "__main__":
    main()
