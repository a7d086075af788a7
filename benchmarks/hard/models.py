"""Every model by its name."""

from inspect import getmembers, isfunction

from benchmarks.hard import curves, latent, regressions, series

MODELS = {
    name: build
    for kind in (regressions, curves, latent, series)
    for name, build in getmembers(kind, isfunction)
    if build.__module__ == kind.__name__
}
