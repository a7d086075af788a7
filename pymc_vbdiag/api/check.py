"""The one call that most users need, and the same without a fit."""

import math
import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from pymc_vbdiag.api import options
from pymc_vbdiag.bridge.compiled import CompiledModel, Rows, compile_model
from pymc_vbdiag.bridge.density.workers import open_workers
from pymc_vbdiag.bridge.fits.given import NO_FIT
from pymc_vbdiag.bridge.model.compiling import Compiler
from pymc_vbdiag.core.arrays import Seed
from pymc_vbdiag.core.deadline import Deadline
from pymc_vbdiag.core.names import require_known
from pymc_vbdiag.core.problem import METHODS, USUAL_BUDGET, Settings
from pymc_vbdiag.core.silence import silenced
from pymc_vbdiag.core.threads import Threads, usable_cores
from pymc_vbdiag.engine.estimate import Diagnosis, diagnose
from pymc_vbdiag.engine.subsampled import diagnose_tall
from pymc_vbdiag.methods.readings import COORDINATES
from pymc_vbdiag.report.container import build_result
from pymc_vbdiag.report.progress import show_progress
from pymc_vbdiag.report.verdict import print_verdict
from pymc_vbdiag.result.flags import Tolerances
from pymc_vbdiag.result.progress import (
    better_of,
    finished_readings,
    fresh_generator,
    read_progress,
    require_same_data,
)
from pymc_vbdiag.rows.sources import open_source

# Fewer evaluations of the full data would not confirm a subsample.
MIN_EVALS_FOR_SUBSAMPLE = 200


def check(
    approx: Any,
    model: Any = None,
    *,
    var_names: str | Sequence[str] | None = None,
    methods: str | Sequence[str] = METHODS,
    refine: Literal["auto"] | bool = "auto",
    max_evals: int | None = None,
    max_time: float | None = None,
    draws: int = 1000,
    random_seed: Seed = None,
    progressbar: bool = True,
    restarts: int = 0,
    coordinates: Literal["whitened", "fit"] = "whitened",
    mean_tolerance: float = 0.25,
    sd_tolerance: float = 1.2,
    quiet: bool = False,
    compile_kwargs: Mapping[str, Any] | None = None,
    cores: int | None = None,
    executor: Executor | None = None,
    log_likelihood: bool = False,
    resume: Any = None,
    data: Any = None,
) -> Any:
    """Find out which parameters a variational fit got wrong, and correct them.

    Without `restarts` the check is local: it explores the fit's mode and what lies near it.
    A Ctrl-C after the affine step returns what is known so far, marked unreliable.

    Parameters
    ----------
    approx : pymc.Approximation, InferenceData or DataTree
        What ``pm.fit`` returned; an inference object such as ``pm.ADVI()``, also one that stopped
        on a NaN; pymc-extras' ``Trainer``; or an ArviZ object with posterior draws, such as that
        library's other fits return, or an earlier result.
    model : pymc.Model, bambi.Model or a pymc-marketing model, optional
        By default the fit's own or, for an ArviZ object, the open model. Minibatches are replaced
        by their full data. For bambi the posterior is that of its own sampler, so that ``predict``
        takes the result. A pymc-marketing model gets a new ``idata`` with the corrected draws.
    var_names : str or sequence of str, optional
        Report on these variables only, Deterministics included, and stop once they are settled.
        The others are still integrated over. By default all,
        less any Deterministic with more than 10,000 elements and more than the model has
        parameters.
    methods : sequence of {"affine", "marginal", "stepwise"}
        The diagnostics to run in full and report. The affine step and a few marginals always run,
        because the rest builds on them.
    refine : "auto" or False
        Whether to improve on the affine method's Gaussian as far as the evidence demands.
    max_evals : int, optional
        A hard cap on evaluations of the log density with its gradient. By default it is between
        50,000 for a costly model and 2,000,000 for a cheap one, and a check stops well before it
        once every quantity is settled. One on a subsample counts by its share of the rows.
    max_time : float, optional
        Seconds for the whole call. The work is planned to fit, and what is settled by then is
        returned. Compiling cannot be cut short, and with a limit a seed no longer fixes the result.
    draws : int
        The number of corrected draws, and of the fit's own.
    random_seed : int or Generator, optional
        The same seed gives the same result.
    progressbar : bool
        Whether to show a progress bar.
    restarts : int
        Repeat the affine method from this many spread-out starts, to look for other modes. At most
        1,000 are made, and only as many as the budget allows.
    coordinates : {"whitened", "fit"}
        Run the marginal and stepwise methods around the affine result, or around the fit's mean
        and scales as Zhao and Marriott do.
    mean_tolerance : float
        A fit is ``shifted`` beyond this many posterior standard deviations.
    sd_tolerance : float
        A fit is ``too_narrow`` or ``too_wide`` beyond this factor.
    quiet : bool
        Print nothing: neither the verdict nor a progress bar.
    compile_kwargs : dict, optional
        Leave the model to PyTensor's own compiler, with these options, such as
        ``{"mode": "NUMBA"}``. That takes longer to start, and chains then share one core.
    cores : int, optional
        The number of cores to use, by default all up to 4. The result is the same.
    executor : concurrent.futures.Executor, optional
        Evaluate on this executor's workers instead, such as Dask's ``client.get_executor()``;
        `cores` then says how many it has. If workers are lost, the check warns and ends without.
    log_likelihood : bool
        Whether to store the log-likelihood of every observation of the full data at the corrected
        draws, for ``az.loo`` and ``az.compare``. That takes one more evaluation per draw, without
        a gradient and outside `max_evals`.
    resume : InferenceData or DataTree, optional
        An earlier result for this model and data. Its affine map and its chains are kept, and
        `max_evals` counts only the new evaluations. If those settle less than it did, it is
        returned again.
    data : iterable of batches or dask.dataframe.DataFrame, optional
        All the rows, for a model whose ``pm.Data`` containers hold only a batch. It is read a few
        times, and each pass must yield every row once, in batches of any size and order. A batch
        maps the containers' names to their values, as a dict or a DataFrame does; for a model with
        one container it may be a bare array.

    Returns
    -------
    InferenceData or DataTree
        The installed ArviZ's container. ``posterior`` holds the corrected draws, ``approximation``
        the fit's, ``flags`` a flag per element, and ``diagnostics`` the corrected mean and
        covariance in unconstrained space. Each method has a group with its own evidence.

    See Also
    --------
    summary : The result as a table.
    fit : The same posterior, without a variational fit to judge.

    Examples
    --------
    .. code-block:: python

        with model:
            approx = pm.fit()
        result = pm_vbdiag.check(approx)
        pm_vbdiag.summary(result)
    """
    deadline = None
    if max_time is not None:
        deadline = Deadline(options.as_tolerance("max_time", max_time, above=0))
    var_names = None if var_names is None else options.as_names("var_names", var_names)
    methods = options.as_names("methods", methods)
    require_known("methods", methods, METHODS)
    require_known("coordinates", [coordinates], COORDINATES)
    if approx is NO_FIT and coordinates == "fit":
        raise ValueError('Expected coordinates="whitened", since there is no fit, got "fit".')
    refine = options.as_refine(refine)
    max_evals = None if max_evals is None else options.as_count("max_evals", max_evals, 1)
    draws = options.as_count("draws", draws, 1)
    restarts = options.as_count("restarts", restarts, 0)
    tolerances = Tolerances(
        options.as_tolerance("mean_tolerance", mean_tolerance, above=0),
        options.as_tolerance("sd_tolerance", sd_tolerance, above=1),
    )
    compile_kwargs = options.as_keywords("compile_kwargs", compile_kwargs)
    cores = None if cores is None else options.as_count("cores", cores, 1)
    executor = options.as_executor(executor)
    rng = options.as_generator(random_seed)

    source = None if data is None else open_source(data)
    if source is not None and log_likelihood:
        raise ValueError(
            "Expected log_likelihood=False with `data`, since it would hold every row in memory. "
            "Compute it batch by batch, with pm.set_data and pm.compute_log_likelihood."
        )
    # Rows in memory are not subsampled where these options would gain nothing from that.
    is_exact = restarts or resume is not None or compile_kwargs
    is_exact = is_exact or (max_evals or math.inf) < MIN_EVALS_FOR_SUBSAMPLE

    threads = Threads(cores if cores and executor is None else usable_cores())
    # Overflows and singular matrices are routine far out in the tails; the verdict says the rest.
    with silenced(), closing(threads), show_progress(progressbar and not quiet) as observer:
        miscompiled: list[str] = []
        for uses_jit in (not compile_kwargs, False):
            with ExitStack() as stack:
                rows = Rows(source, rng, stack, observer, deadline)
                compiled = compile_model(
                    approx,
                    model,
                    var_names=var_names,
                    max_evals=max_evals,
                    draws=draws,
                    compiler=Compiler(uses_jit, compile_kwargs, threads),
                    log_likelihood=log_likelihood,
                    rows=rows if source or not is_exact else None,
                )
                description, readings = compiled.description, {}
                if resume is not None:
                    compiled, rng = _resumed(compiled, resume), fresh_generator(resume, rng)
                    readings = {k: v for k, v in finished_readings(resume).items() if k in methods}
                settings = Settings(
                    [method for method in methods if method not in readings],
                    refine,
                    None if var_names is None else description.reported,
                    coordinates,
                    draws,
                    restarts,
                    observer,
                    max_evals or USUAL_BUDGET,
                )
                with open_workers(compiled.target.evaluator, cores, executor) as workers:
                    compiled.target.run = workers
                    diagnosis = _diagnose(compiled, settings, max_evals, deadline, rng)
                if not (wrong := compiled.audit(diagnosis.telling_points)):
                    break
                miscompiled = wrong
        backend = "pytensor" if compiled.target.kernel is None else "jit"
        result = build_result(
            diagnosis,
            description,
            compiled.provenance._replace(backend=backend, miscompiled=tuple(miscompiled)),
            tolerances,
            rng,
            compiled.log_likelihood,
            readings,
        )
        if resume is not None:
            result = better_of(resume, result)
        result, remark = compiled.wrapper.hand_back(result)
    if workers.failure:
        warnings.warn(
            f"The workers failed ({workers.failure}), so the check was finished without them. "
            "The result is the same.",
            RuntimeWarning,
            stacklevel=2,
        )
    if not quiet:
        print_verdict(result, remark)
    return result


def _resumed(compiled: CompiledModel, result: Any) -> CompiledModel:
    """Take over what a result has paid for; of streamed rows, that was another subsample."""
    problem, labels = compiled.problem, compiled.description.labels
    require_same_data(result, labels, compiled.provenance.fingerprint)
    if compiled.tall is not None:
        return compiled
    return replace(compiled, problem=replace(problem, progress=read_progress(result, problem)))


def _diagnose(
    compiled: CompiledModel,
    settings: Settings,
    max_evals: int | None,
    deadline: Deadline | None,
    rng: np.random.Generator,
) -> Diagnosis:
    """Work on a subsample if the data is tall, and otherwise, or if that fails, on all of it."""
    problem, target, tall = compiled.problem, compiled.target, compiled.tall
    if tall is not None:
        paid = target.evals if tall.stream is None else 0
        diagnosis, target.evals = diagnose_tall(
            problem, tall, settings, paid, max_evals, deadline, rng
        )
        if diagnosis is not None:
            return diagnosis
    settings.observer.counts(lambda: target.evals)
    target.deadline = deadline
    with target.limit((max_evals or compiled.default_budget) - target.evals):
        return diagnose(problem, settings, rng)


def fit(model: Any = None, **options: Any) -> Any:
    """Estimate a model's posterior as `check` does, from the model's initial point.

    No ADVI run is needed, since the affine method is itself a deterministic variational fit.

    Parameters
    ----------
    model : pymc.Model, bambi.Model or a pymc-marketing model, optional
        By default the open one. Minibatches are replaced by their full data.
    **options
        Any keyword argument of `check`.

    Returns
    -------
    InferenceData or DataTree
        What `check` returns, less all that describes a fit: there are no flags, and no group
        ``approximation``. `summary` says which parameters are reliable.

    Examples
    --------
    .. code-block:: python

        with model:
            result = pm_vbdiag.fit()
        pm_vbdiag.summary(result)
    """
    return check(NO_FIT, model, **options)
