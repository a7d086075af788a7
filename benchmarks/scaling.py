"""Score `check` on large models with known answers: python -m benchmarks.scaling."""

import argparse
import logging
import resource
import time

import numpy as np
import pymc as pm

import pymc_vbdiag as pm_vbdiag
from benchmarks.large import SHAPES
from benchmarks.scoring import score, worst_factor


def main() -> None:
    """Run one model, so that the peak memory is its own."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shape", choices=list(SHAPES))
    parser.add_argument("size", type=int, help="the number of rows, groups or steps")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--steps", type=int, default=10_000, help="of the ADVI fit")
    arguments = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    build = SHAPES[arguments.shape]
    model, mean, sd = build(arguments.size, np.random.default_rng(arguments.seed))
    start = time.perf_counter()
    approx = pm.fit(arguments.steps, model=model, random_seed=arguments.seed, progressbar=False)
    fitted = time.perf_counter()
    found = pm_vbdiag.check(approx, draws=200, random_seed=arguments.seed, quiet=True)[
        "diagnostics"
    ]
    checked = time.perf_counter()
    pairs = [(found[f"{k}mean"].values, found[f"{k}sd"].values) for k in ("", "vi_")]
    scores = score(*pairs, (mean, sd), found["reliable"].values, found["flag"].values)
    # Linux reports kilobytes.
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(
        f"{arguments.shape} {arguments.size:,}: {found.attrs['source']}, "
        f"{found.attrs['evals']:,} evaluations, {scores.right.mean():.1%} right, "
        f"{scores.reliable.mean():.1%} reliable, {scores.false_reliable.sum()} false reliable, "
        f"worst sd off by {worst_factor(pairs[0][1], sd):.3f}, "
        f"{checked - fitted:.1f} s against the fit's {fitted - start:.1f}, peak {peak:.2f} GB"
    )


if __name__ == "__main__":
    main()
