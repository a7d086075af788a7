"""What the bridge tells the report about a model, with no PyMC object in it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from pymc_vbdiag.core.arrays import Array

# A fit that an optimiser took steps on; any other's draws; or an earlier result of ours.
FitKind: TypeAlias = Literal["optimised", "draws", "result"]
# Mean-field and full-rank Gaussians, by the `method` of ``pm.fit``.
Family: TypeAlias = Literal["advi", "fullrank_advi"]
# Whether the fit saw other data. Its losses may differ in a way that another objective would
# explain too, or scatter as batches would make them, and it may have left no evidence at all.
DataChange: TypeAlias = Literal["none", "known", "in_losses", "in_batches", "unknown"]
# Marks the label of a parameter that a library reports in another form under the same name.
INTERNAL = "_internal__"


@dataclass(frozen=True)
class Variable:
    """How a variable on the user's scale derives from the flat vector.

    Attributes
    ----------
    sources : array
        The coordinates that it depends on.
    own : array or None
        Its own coordinates, if it is a free variable.
    is_aligned : bool
        Whether each element depends on its own coordinate alone.
    is_identity : bool
        Whether each element is its own coordinate.
    size : int
        The number of its elements.
    is_derived : bool
        Whether users know it as a function of the free variables, and not as one of them.
    has_steps : bool
        Whether a comparison, a floor or the like can make it jump.
    """

    sources: Array
    own: Array | None = None
    is_aligned: bool = False
    is_identity: bool = False
    size: int = 1
    is_derived: bool = False
    has_steps: bool = False


class Library(NamedTuple):
    """The calls that the model's user would type, with ``{}`` for a fit's other options.

    Where `fit` takes no PyMC optimiser, `slower` and `full_rank` have the learning rate as
    ``{rate}``. Some libraries' `fit` `takes_inference` objects as its method.
    """

    fit: str = "pm.fit({}, model=model)"
    full_rank: str = 'pm.fit({}, method="fullrank_advi", model=model)'
    slower: str = ""
    sample: str = "pm.sample(**pm_vbdiag.nuts_kwargs(result, model))"
    takes_inference: bool = True


@dataclass(frozen=True)
class Description:
    """The labels of the flat vector, the variables to report on, and the model's data.

    `names` and `owners` give each coordinate's element and variable as the user knows them.
    `too_large`, `failing` and `streamed` name the Deterministics that are left out, by the reason.
    """

    labels: list[str]
    names: list[str]
    owners: list[str]
    variables: dict[str, Variable]
    coords: dict[str, Any]
    dims: dict[str, Any]
    observed_data: dict[str, Array]
    constant_data: dict[str, Array]
    too_large: list[str] = field(default_factory=list)
    failing: list[str] = field(default_factory=list)
    streamed: list[str] = field(default_factory=list)
    library: Library = field(default_factory=Library)

    @property
    def reported(self) -> Array:
        """The coordinates behind the variables to report on; all if there are none."""
        parts = [v.sources if v.own is None else v.own for v in self.variables.values()]
        behind = np.unique(np.concatenate(parts))
        return behind if len(behind) else np.arange(len(self.labels))


@dataclass
class Batching:
    """The terms whose batches do not stand for their full data.

    Attributes
    ----------
    unscaled : list of str
        Those without a ``total_size``.
    unpaired : list of str
        Those that mix the rows of several ``pm.Minibatch`` calls.
    misscaled : dict
        The ``total_size`` over the size of the data, where that is not 1 and has been undone.
    weighted : dict
        The same for data that is never batched, where the factor is kept.
    uncertain : list of str
        Those that may hold a factor written by hand, which could not be undone.
    missing_rows : int
        How many fewer rows a stream has than ``total_size`` says.
    is_outgrown : bool
        Whether the fit saw far more rows than the model holds.
    weights : dict
        What terms of the model on the full data must be multiplied by.
    """

    unscaled: list[str] = field(default_factory=list)
    unpaired: list[str] = field(default_factory=list)
    misscaled: dict[str, float] = field(default_factory=dict)
    weighted: dict[str, float] = field(default_factory=dict)
    uncertain: list[str] = field(default_factory=list)
    missing_rows: int = 0
    is_outgrown: bool = False
    weights: dict[str, float] = field(default_factory=dict)

    def lasting(self) -> "Batching":
        """Return what concerns the density that is checked, and not only a fit to batches."""
        return Batching(
            weighted=self.weighted, uncertain=self.uncertain, missing_rows=self.missing_rows
        )

    @property
    def has_misled(self) -> bool:
        """Whether the fit was made to another density than the one that is checked."""
        return bool(self.unscaled or self.misscaled or self.unpaired or self.uncertain)

    @property
    def is_misweighted(self) -> bool:
        """Whether the density that is checked may not be the posterior of the data."""
        return bool(self.uncertain or self.is_outgrown)


class Breakdown(NamedTuple):
    """The terms that are NaN at some of a fit's draws, and the variables that lead there.

    `positions` holds the coordinates of those variables, by the names of their value variables.
    """

    terms: list[str]
    variables: list[str]
    positions: dict[str, Array]
    is_gradient: bool


class Provenance(NamedTuple):
    """How a fit was made, how that failed, and whether it saw other data.

    `lost` names the variables in which it is NaN. A Gaussian approximation of PyMC's has a
    `family`. The rows of the data make so many `batches`.
    """

    kind: FitKind
    steps: int
    lost: tuple[str, ...]
    breakdown: Breakdown | None
    data_change: DataChange
    batching: Batching
    family: Family | None
    batches: float


class Compilation(NamedTuple):
    """What was compiled, and by whom.

    Attributes
    ----------
    fingerprint : str
        A hash of the data.
    log_masses : dict
        The logarithm of what each term integrates to; NaN where that is not known.
    miscompiled : list of str
        What our compiler got wrong, so that PyTensor's took over.
    """

    fingerprint: str
    batching: Batching
    log_masses: dict[str, float]
    backend: Literal["jit", "pytensor"]
    miscompiled: Sequence[str] = ()


class Obstacle(NamedTuple):
    """The variables or terms at which an evaluation failed, and how the first of them did.

    `suspect` is an operation that the model applies to them, and that is known to fail like this.
    """

    names: list[str]
    symptom: str
    suspect: Literal["", "switch", "cholesky"] = ""
    point: Array | None = None
