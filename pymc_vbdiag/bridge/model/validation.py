"""Refuse data that no posterior can come from, and name the container at fault."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pymc as pm
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, toposort

from pymc_vbdiag.bridge.model.compiling import as_tensor, raise_unless_local
from pymc_vbdiag.bridge.model.interpreter import evaluate_once
from pymc_vbdiag.bridge.model.layout import Layout
from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.names import shortlist
from pymc_vbdiag.jit.lowering.ops import content_of, core_op

SHAPE_WORDS = ("shape", "broadcast", "dimension", "bounds", "length", "size")


def require_valid_indices(
    model: pm.Model, layout: Layout, terms: Mapping[str, Any], point: Array
) -> None:
    """Raise if an index lies beyond its array, where numba's code would read and write anyway."""
    for name, term in terms.items():
        for node in toposort([term]):
            indices = [one for one in node.inputs if _is_integer_array(one)]
            if not (indices and _may_index(node.op)):
                continue
            error = _error_of(model, layout, node.outputs[0], point)
            if isinstance(error, IndexError):
                sources = [one.name for one in ancestors(indices) if one in model.data_vars]
                raise ValueError(
                    f"Expected the indices {f'in {shortlist(sources)} ' if sources else ''}to lie "
                    f"within what they index in {name}, got one beyond it ({_reason(error)}). "
                    "Put the data of the fit back, or give the model an effect for each group."
                ) from error


def require_unmasked(terms: Mapping[str, Any]) -> None:
    """Raise if a container has masked values, which is what ``pm.set_data`` makes of a NaN."""
    for leaf in ancestors(list(terms.values())):
        if np.ma.is_masked(values := content_of(leaf)):
            reader = next(name for name, term in terms.items() if leaf in set(ancestors([term])))
            raise _not_finite(leaf, reader, np.ma.filled(values.astype(float), np.nan))


def has_gaps(terms: Mapping[str, Any]) -> bool:
    """Return whether some terms read an array with a NaN or an infinity."""
    return any(_non_finite_arrays(*terms.values()))


def explain_impossible(
    model: pm.Model, layout: Layout, terms: Mapping[str, Any], point: Array
) -> None:
    """Raise if the data is why there is no log density or gradient at a point."""
    has_value = {}
    for name, term in terms.items():
        error = _error_of(model, layout, term, point)
        if error is None:
            has_value[name] = _is_finite(model, layout, term, point)
        elif model.data_vars and any(word in _reason(error).lower() for word in SHAPE_WORDS):
            shapes = {one.name: np.shape(content_of(one)) for one in model.data_vars}
            raise ValueError(
                f"Expected data of equal lengths in {name}, got the shapes {shapes} "
                f"({_reason(error)}). After predicting, put the data of the fit back with "
                "pm.set_data."
            ) from error
    # A NaN that a switch hides from the log density still spoils its gradient.
    only_gradient_fails = len(has_value) == len(terms) and all(has_value.values())
    for name, is_finite in has_value.items():
        if only_gradient_fails or not is_finite:
            _require_finite_data(model, layout, name, terms[name], point)


def _require_finite_data(
    model: pm.Model, layout: Layout, name: str, term: Any, point: Array
) -> None:
    faulty = dict(_non_finite_arrays(term))
    if not faulty:
        return
    # An infinity may be meant, as a bound is. So it is to blame only if a number mends the term.
    blamed = [leaf for leaf, values in faulty.items() if np.isnan(values).any()]
    if not blamed and not _is_finite(model, layout, term, point):
        mended = {leaf: _mended(leaf, values) for leaf, values in faulty.items()}
        trials = [{leaf: new} for leaf, new in mended.items()] + [mended]
        cures = (t for t in trials if _is_finite(model, layout, clone_replace(term, t), point))
        blamed = list(next(cures, {}))
    if blamed:
        raise _not_finite(blamed[0], name, faulty[blamed[0]])


def _not_finite(leaf: Any, term: str, values: Array) -> ValueError:
    is_nan = np.isnan(values).any()
    where = np.argwhere(np.isnan(values) if is_nan else np.isinf(values))
    return ValueError(
        f"Expected finite numbers in {leaf.name or 'an array'}, which {term} reads, got "
        f"{'NaN' if is_nan else 'infinity'} in {len(where):,} of {values.size:,} places, first at "
        f"{where[0].tolist()}. Drop or fill those rows: PyMC imputes only what is passed as "
        "`observed` without pm.Data."
    )


def _non_finite_arrays(*terms: Any) -> Iterator[tuple[Any, Array]]:
    for leaf in ancestors(list(terms)):
        values = content_of(leaf)
        if not isinstance(values, np.ndarray) or values.dtype.kind != "f":
            continue
        # PyMC's own formulas hold single infinities and NaNs.
        if (values.size > 1 or isinstance(leaf, SharedVariable)) and not np.isfinite(values).all():
            yield leaf, values


def _mended(leaf: Any, values: Array) -> Any:
    finite = values[np.isfinite(values)]
    filled = np.where(np.isfinite(values), values, finite[0] if len(finite) else 1)
    return leaf.type.make_constant(filled.astype(values.dtype))


def _is_integer_array(variable: Any) -> bool:
    return "int" in getattr(variable, "dtype", "") and variable.ndim > 0


def _may_index(op: Any) -> bool:
    op = core_op(op)
    name = type(op).__name__
    return isinstance(op, HasInnerGraph) or "Subtensor" in name or name.startswith("Index")


def _is_finite(model: pm.Model, layout: Layout, term: Any, point: Array) -> bool:
    return bool(np.isfinite(evaluate_once(model, layout, [term], point)[0]))


def _error_of(model: pm.Model, layout: Layout, graph: Any, point: Array) -> Exception | None:
    try:
        evaluate_once(model, layout, [as_tensor(graph)], point)
    except Exception as error:
        raise_unless_local(error)
        return error
    return None


def _reason(error: Exception) -> str:
    return str(error).partition("\n")[0]
