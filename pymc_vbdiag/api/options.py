"""Check the options of `check` before any long work."""

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_vbdiag.core.deadline import Deadline
from pymc_vbdiag.core.names import require_known
from pymc_vbdiag.core.numbers import as_count, as_tolerance
from pymc_vbdiag.core.problem import METHODS
from pymc_vbdiag.methods.readings import COORDINATES
from pymc_vbdiag.result.flags import Tolerances
from pymc_vbdiag.rows.sources import Source, open_source


@dataclass(frozen=True)
class Options:
    """The options of `check`, each of the right kind and in one form."""

    var_names: list[str] | None
    methods: list[str]
    refine: bool
    max_evals: int | None
    deadline: Deadline | None
    draws: int
    rng: np.random.Generator
    progressbar: bool
    restarts: int | None
    coordinates: str
    tolerances: Tolerances
    quiet: bool
    compile_kwargs: dict[str, Any]
    cores: int | None
    executor: Executor | None
    pointwise: list[str]
    resume: Any
    source: Source | None

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Options":
        """Read all the keyword arguments of `check`, and start the clock."""

        def optional(name: str, read: Callable[..., Any], *limits: float) -> Any:
            return None if given[name] is None else read(name, given[name], *limits)

        max_time = optional("max_time", as_tolerance, 0)
        methods = as_names("methods", given["methods"])
        require_known("methods", methods, METHODS)
        require_known("coordinates", [given["coordinates"]], COORDINATES)
        if given["data"] is not None and given["log_likelihood"]:
            raise ValueError(
                "Expected log_likelihood=False with `data`, since it would hold every row in "
                "memory. Compute it batch by batch, with pm.set_data and pm.compute_log_likelihood."
            )
        return cls(
            deadline=None if max_time is None else Deadline(max_time),
            var_names=optional("var_names", as_names),
            methods=methods,
            refine=as_refine(given["refine"]),
            max_evals=optional("max_evals", as_count, 1),
            draws=as_count("draws", given["draws"], 1),
            progressbar=given["progressbar"] and not given["quiet"],
            restarts=optional("restarts", as_count, 0),
            coordinates=given["coordinates"],
            tolerances=Tolerances(
                as_tolerance("mean_tolerance", given["mean_tolerance"], above=0),
                as_tolerance("sd_tolerance", given["sd_tolerance"], above=1),
            ),
            quiet=given["quiet"],
            compile_kwargs=as_keywords("compile_kwargs", given["compile_kwargs"]),
            cores=optional("cores", as_count, 1),
            executor=as_executor(given["executor"]),
            rng=as_generator(given["random_seed"]),
            pointwise=[group for group in ("log_likelihood", "log_prior") if given[group]],
            resume=given["resume"],
            source=None if given["data"] is None else open_source(given["data"]),
        )


def as_names(argument: str, names: Any) -> list[str]:
    """Return one name or several as a list that is not empty."""
    listed = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    # A PyMC variable stands for its name.
    listed = [getattr(name, "name", name) for name in listed]
    if not listed or not all(isinstance(name, str) for name in listed):
        raise ValueError(f"Expected `{argument}` to be one or more names, got {names!r}.")
    return listed


def as_refine(refine: Any) -> bool:
    """Return whether to refine."""
    if isinstance(refine, bool | np.bool_):
        return bool(refine)
    if not isinstance(refine, str) or refine != "auto":
        raise ValueError(f'Expected `refine` to be "auto" or False, got {refine!r}.')
    return True


def as_keywords(argument: str, value: Any) -> dict[str, Any]:
    """Return a copy of some keyword arguments; None stands for none."""
    if value is not None and not isinstance(value, Mapping):
        raise TypeError(
            f'Expected `{argument}` to be a dict such as {{"mode": "NUMBA"}}, got {value!r}.'
        )
    return dict(value or {})


def as_executor(executor: Any) -> Any:
    """Return an executor or None."""
    if executor is None or isinstance(executor, Executor):
        return executor
    if hasattr(executor, "get_executor"):
        # A Dask client's own futures are not those of the standard library.
        return executor.get_executor()
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        raise TypeError(
            "Expected `executor` to be a concurrent.futures executor, such as "
            f"ProcessPoolExecutor() or a Dask client's get_executor(), got {executor!r}."
        )
    return executor


def as_generator(random_seed: Any) -> np.random.Generator:
    """Return a generator of our own; one of the user's is advanced, as PyMC does."""
    if isinstance(random_seed, np.random.RandomState):
        random_seed = random_seed.randint(2**31, size=4)
    elif isinstance(random_seed, np.random.Generator):
        random_seed = random_seed.integers(2**31, size=4)
    try:
        return np.random.default_rng(random_seed)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "Expected `random_seed` to be a non-negative integer or a NumPy generator, "
            f"got {random_seed!r}."
        ) from error
