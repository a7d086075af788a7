"""Hold several fits against one estimate of the posterior."""

import warnings
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import pandas as pd

from pymc_vbdiag.api.check import check
from pymc_vbdiag.api.options import Options
from pymc_vbdiag.api.steps import run
from pymc_vbdiag.bridge.fits.given import choose_shared_model, require_readable
from pymc_vbdiag.bridge.wrappers.plain import Wrapper
from pymc_vbdiag.comparison.fits import refutes
from pymc_vbdiag.core.names import require_known, shortlist
from pymc_vbdiag.report.container import element_rows
from pymc_vbdiag.report.outcome import Outcome
from pymc_vbdiag.report.ranking import describe_fit, print_ranking, rank


class _Judged(NamedTuple):
    """A fit's row, whether the fit has found mass that the estimate lacks, and the cost of all."""

    row: dict[str, Any]
    refutes: bool
    shared_evals: int
    own_evals: int


def compare(fits: Mapping[Any, Any], model: Any = None, **options: Any) -> pd.DataFrame:
    """Rank several fits of one model, and say what each gets wrong.

    The posterior is estimated once, so this costs about as much as one `check`. Fits of a mixture
    are judged in one labelling of its components, whichever each has found.

    Parameters
    ----------
    fits : dict
        The fits by name, in any mix of the kinds that `check` takes: mean-field and full-rank
        ADVI, SVGD, and pymc-extras' Pathfinder, Laplace, DADVI and ``Trainer``.
    model : pymc.Model, bambi.Model or a pymc-marketing model, optional
        By default that of the first fit which has one, or else the open model.
    **options
        Those of `check`. With ``restarts=0`` the estimate is of the first fit's mode.

    Returns
    -------
    pandas.DataFrame
        A row for each fit: first those that are ``ok`` throughout, and then by `distance`. The
        figures are over the elements of the free variables, or of `var_names`.

        - `distance`: the root mean square of the errors of its means and standard deviations
          together, ``sqrt(mean(mean_shift**2 + (1 / sd_ratio - 1)**2))``, in posterior sds.
        - `ok`, `shifted`, `too_narrow`, `too_wide`, `unknown`: the share with each flag.
        - `worst_shift`: the largest absolute `mean_shift`.
        - `worst_sd_ratio`: the `sd_ratio` that is furthest from 1; above 1 is too narrow.
        - `worst_element`: the one that is furthest beyond a tolerance.
        - `elbo`, `khat`: its ELBO on the full data and its Pareto k, if it has a density.
        - `reliable`: the share for which the estimate is reliable, the same in every row.
        - `advice`: its verdict, as `check` gives it. The lines to run expect the `result` of
          checking that fit.

    See Also
    --------
    plot_compare : The table as a plot.
    check : One fit, with the corrected draws.

    Examples
    --------
    .. code-block:: python

        with model:
            fits = {method: pm.fit(method=method) for method in ("advi", "fullrank_advi")}
        table = pm_vbdiag.compare(fits)
        print(table["advice"].iloc[0])
    """
    settings = Options.of(with_defaults(options))
    wrapper = choose_shared_model(fits, model)
    judged = _judge(wrapper, fits, settings)
    evals = _cost(judged)
    if beyond := [name for name, one in judged.items() if one.refutes]:
        judged = _judge(wrapper, {beyond[0]: fits[beyond[0]], **fits}, settings)
        evals += _cost(judged)
    if beyond := [str(name) for name, one in judged.items() if one.refutes]:
        warnings.warn(
            f"The estimate lacks a mode that holds {shortlist(beyond)}, so the ranking may be "
            "wrong. Compare again with more `restarts`.",
            RuntimeWarning,
            stacklevel=2,
        )
    ranking = rank({name: judged[name].row for name in fits}, settings.tolerances, evals)
    if not settings.quiet:
        print_ranking(ranking)
    return ranking


def with_defaults(options: Mapping[str, Any]) -> dict[str, Any]:
    """Complete some options of `check` with its defaults."""
    defaults = check.__kwdefaults__ or {}
    try:
        require_known("options", options, list(defaults))
    except ValueError as error:
        raise TypeError(str(error)) from None
    return {**defaults, **options}


def _judge(wrapper: Wrapper, fits: Mapping[Any, Any], options: Options) -> dict[Hashable, _Judged]:
    """Estimate the posterior from the first fit."""
    try:
        return dict(zip(fits, run(wrapper, list(fits.values()), options, _judged), strict=True))
    except (TypeError, ValueError):
        # Reading draws is slow, so they are read twice only to say which fit is at fault.
        require_readable(fits, wrapper)
        raise


def _judged(outcome: Outcome) -> _Judged:
    estimate, compared, shared = outcome.estimate, outcome.compared, outcome.estimate.effort.evals
    # A local estimate is meant to leave other modes out.
    is_local = estimate.settings.restarts == 0
    is_refuted = compared is not None and not is_local and refutes(compared, estimate)
    row = describe_fit(outcome, element_rows(outcome))
    return _Judged(row, is_refuted, shared, outcome.evals - shared)


def _cost(judged: Mapping[Hashable, _Judged]) -> int:
    rows = list(judged.values())
    return rows[0].shared_evals + sum(one.own_evals for one in rows)
