"""The one call that most users need, and the same without a fit."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, Literal

from pymc_vbdiag.api.options import Options
from pymc_vbdiag.api.steps import run_and_report
from pymc_vbdiag.bridge.fits.given import choose_model, is_fit
from pymc_vbdiag.bridge.wrappers.choice import given_or_open, wrap
from pymc_vbdiag.core.arrays import Seed
from pymc_vbdiag.core.problem import METHODS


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
    restarts: int | None = None,
    coordinates: Literal["whitened", "fit"] = "whitened",
    mean_tolerance: float = 0.25,
    sd_tolerance: float = 1.2,
    quiet: bool = False,
    compile_kwargs: Mapping[str, Any] | None = None,
    cores: int | None = None,
    executor: Executor | None = None,
    log_likelihood: bool = False,
    log_prior: bool = False,
    resume: Any = None,
    data: Any = None,
) -> Any:
    """Find out which parameters a variational fit got wrong, and correct them.

    The correction is of the whole posterior, with each mode that a search finds by its mass.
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
        The number of corrected draws, and of the fit's own. A multiple of four makes four chains.
    random_seed : int or Generator, optional
        The same seed gives the same result.
    progressbar : bool
        Whether to show a progress bar.
    restarts : int, optional
        The fewest starts of the search for other modes, which by default goes on for as long as new
        ones turn up. At most 4,096 are made, within the budget. With 0 the check is local.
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
    log_prior : bool
        Whether to store each free variable's log prior at those draws, for ``az.psense``.
    resume : InferenceData or DataTree, optional
        An earlier result for this model and data. Its affine map and its chains are kept, and
        `max_evals` counts only the new evaluations.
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
    options = Options.of(locals())
    return run_and_report(choose_model(approx, model), [approx], options)


def fit(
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
    restarts: int | None = None,
    coordinates: Literal["whitened"] = "whitened",
    mean_tolerance: float = 0.25,
    sd_tolerance: float = 1.2,
    quiet: bool = False,
    compile_kwargs: Mapping[str, Any] | None = None,
    cores: int | None = None,
    executor: Executor | None = None,
    log_likelihood: bool = False,
    log_prior: bool = False,
    resume: Any = None,
    data: Any = None,
) -> Any:
    """Estimate a model's posterior as `check` does, from the model's initial point.

    No ADVI run is needed, since the affine method is itself a deterministic variational fit. The
    keyword arguments are those of `check`.

    Parameters
    ----------
    model : pymc.Model, bambi.Model or a pymc-marketing model, optional
        By default the open one. Minibatches are replaced by their full data.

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
    options = Options.of(locals())
    if options.coordinates == "fit":
        raise ValueError('Expected coordinates="whitened", since there is no fit, got "fit".')
    if (model := given_or_open(model)) is None:
        raise TypeError("Expected a model, got none. Call fit(model), or fit() inside the model.")
    wrapper = wrap(model, "To judge a fit, call check." if is_fit(model) else "")
    return run_and_report(wrapper, [], options)
