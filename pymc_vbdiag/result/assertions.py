"""Stop a pipeline or fail a test when a fit is not ok."""

from typing import Any

from pymc_vbdiag.core.names import shortlist
from pymc_vbdiag.result.flags import FLAGS
from pymc_vbdiag.result.selection import Coords, Filter, VarNames, read_group, require_fit, select
from pymc_vbdiag.result.tables import element_table


def assert_ok(
    result: Any, var_names: VarNames = None, *, coords: Coords = None, filter_vars: Filter = None
) -> None:
    """Raise unless every parameter is flagged ``ok``.

    The flags are those that `summary` lists: on the user's scale, Deterministics included.
    ``unknown`` fails too, since it means that the fit could not be confirmed.

    Parameters
    ----------
    result : InferenceData or DataTree
        What `check` returned, or a copy reloaded from netCDF.
    var_names, coords, filter_vars : optional
        The parameters that must be ok, as in `summary`; all by default.

    Raises
    ------
    AssertionError
        It names the parameters under each flag, worst first, and repeats the verdict.

    Examples
    --------
    .. code-block:: python

        pm_vbdiag.assert_ok(pm_vbdiag.check(approx, quiet=True), var_names="beta")
    """
    __tracebackhide__ = True  # pytest then points at the caller's line.
    require_fit(result, "assert_ok")
    flags = element_table(result, select(result, var_names, coords, filter_vars))["flag"]
    if not len(failed := flags[flags != "ok"]):
        return
    total = f"{len(flags):,} parameter{'s' * (len(flags) != 1)}"
    lines = [f"The fit is not ok for {len(failed):,} of {total}."]
    for flag in FLAGS:
        if names := list(failed.index[failed == flag]):
            lines.append(f"  {flag}: {shortlist(names)}")
    lines.append(f"Verdict of the check: {read_group(result, 'diagnostics').attrs['verdict']}")
    raise AssertionError("\n".join(lines))
