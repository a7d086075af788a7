"""Keep what was compiled for a model, for as long as that model lives.

An entry is found by the content of its graphs. So a change to the model, its constants included,
misses, while new values in a data container are simply read.
"""

import threading
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar, cast
from weakref import WeakKeyDictionary

import pymc as pm
import pytensor
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pymc.logprob.transforms import Transform
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import applys_between, toposort
from pytensor.tensor.random.type import RandomType

from pymc_vbdiag.bridge.model.data import digest
from pymc_vbdiag.jit.lowering.ops import core_op, innermost_op

LIBRARIES = ("pytensor", "pymc")
# The libraries' Ops that run a function of the user's.
WRAPPERS = ("FromFunctionOp", "JAXOp", "DifferentialEquation")
CONFIG = ("floatX", "mode", "linker", "optimizer", "optimizer_excluding", "cxx")
MAX_ENTRIES = 64

T = TypeVar("T")


@dataclass
class _Cache:
    """`copies` names the containers that a copy of the user's model has for itself."""

    entries: dict[Hashable, tuple[Any, dict[str, Any]]] = field(default_factory=dict)
    copies: dict[str, Any] = field(default_factory=dict)
    is_copy: bool = False


_CACHES: WeakKeyDictionary[pm.Model, _Cache] = WeakKeyDictionary()


def share_cache(model: pm.Model, copy: pm.Model) -> None:
    """Let a private copy of a model use what earlier copies compiled."""
    if copy is not model:
        named = {f"dim {dim}": length for dim, length in copy.dim_lengths.items()} | copy.named_vars
        copies = {name: one for name, one in named.items() if isinstance(one, SharedVariable)}
        _CACHES[copy] = _Cache(_CACHES.setdefault(model, _Cache()).entries, copies, is_copy=True)


def forget(model: pm.Model, container: Any) -> None:
    """Drop what was compiled for graphs that read a container."""
    entries = _CACHES.get(model, _Cache()).entries
    for key in list(entries):
        (_, lines), *_ = cast(tuple, key)
        if any(line[1] is container for line in lines):
            entries.pop(key, None)


def remembered(model: pm.Model, graphs: Sequence[Any], settings: Any, make: Callable[[], T]) -> T:
    """Return what `make` returned for equal `graphs` and `settings`, or else call it."""
    # Others' Ops may hold state that no graph shows, and a random function has a position.
    if not is_plain(graphs) or _is_random(graphs):
        return make()
    return _look_up(model, graphs, settings, make)


def remembered_derivation(model: pm.Model, purpose: str, make: Callable[[], T]) -> T:
    """Do the same for what PyMC derives from a model's definition, if no user's code has a part."""
    values, transforms = model.rvs_to_values, model.rvs_to_transforms
    graphs = [*values, *values.values(), *model.potentials]
    ops = (node.op for node in applys_between([], graphs))
    is_builtin = all(map(_is_builtin, transforms.values())) and not any(map(is_custom, ops))
    # A private copy is gone after one check, and so is what was derived from it.
    if not (is_builtin and is_plain(graphs)) or _CACHES.get(model, _Cache()).is_copy:
        return make()
    settings = purpose, tuple((one, one.name) for one in graphs), tuple(transforms.items())
    return _look_up(model, graphs, settings, make)


def is_custom(op: Any) -> bool:
    """Return whether an Op, or one within it, takes its log density from a user's function."""
    if isinstance(op := core_op(op), CustomDistRV | CustomSymbolicDistRV):
        return True
    inner = applys_between([], op.inner_outputs) if isinstance(op, HasInnerGraph) else ()
    return any(is_custom(node.op) for node in inner)


def _is_builtin(part: Any) -> bool:
    """Return whether a transform is PyMC's own, with any functions and transforms that it holds."""
    if isinstance(part, list | tuple):
        return all(map(_is_builtin, part))
    if isinstance(part, partial):
        return _is_builtin(part.func)
    if not (callable(part) or isinstance(part, Transform)):
        return True
    is_own = getattr(part, "__module__", "").partition(".")[0] in LIBRARIES
    return is_own and _is_builtin(list(getattr(part, "__dict__", {}).values()))


def _look_up(model: pm.Model, graphs: Sequence[Any], settings: Any, make: Callable[[], T]) -> T:
    cache = _CACHES.setdefault(model, _Cache())
    names = {container: name for name, container in cache.copies.items()}
    config = tuple(getattr(pytensor.config, name) for name in CONFIG)
    # A compiled function keeps its arguments in its own storage, so threads cannot share it.
    key = (_signature(graphs, [], names), settings, config, threading.get_ident())
    try:
        entry = cache.entries.pop(key, None)
    except TypeError:
        return make()
    made, containers = cache.entries[key] = entry or (make(), cache.copies)
    for name in containers.keys() & cache.copies.keys():
        containers[name].set_value(cache.copies[name].get_value(borrow=True), borrow=True)
    for oldest in list(cache.entries)[:-MAX_ENTRIES]:
        cache.entries.pop(oldest, None)
    return made


def is_plain(outputs: Iterable[Any]) -> bool:
    """Return whether a graph holds only PyTensor's and PyMC's own Ops."""
    for node in applys_between([], outputs):
        op = core_op(node.op)
        for one in (op, innermost_op(op)):
            own = type(one).__module__.partition(".")[0] in LIBRARIES
            if not own or type(one).__name__ in WRAPPERS:
                return False
        if isinstance(op, HasInnerGraph) and not is_plain(op.inner_outputs):
            return False
    return True


def _is_random(graphs: Sequence[Any]) -> bool:
    nodes = applys_between([], graphs)
    return any(isinstance(one.type, RandomType) for node in nodes for one in node.inputs)


def _signature(outputs: Sequence[Any], inputs: Sequence[Any], names: dict[Any, str]) -> Hashable:
    """List a graph's leaves and nodes, each of which refers to earlier ones by number."""
    numbers = {one: i for i, one in enumerate(inputs)}
    lines: list[Hashable] = []

    def number(variable: Any) -> int:
        if variable not in numbers:
            numbers[variable] = len(numbers)
            lines.append((variable.type, names.get(variable) or _identity(variable)))
        return numbers[variable]

    for node in toposort(outputs):
        op, inner = core_op(node.op), None
        if isinstance(op, HasInnerGraph):
            inner = _signature(op.inner_outputs, op.inner_inputs, names)
        lines.append((node.op, tuple(map(number, node.inputs)), inner))
        numbers |= {one: len(numbers) + i for i, one in enumerate(node.outputs)}
    return tuple(map(number, outputs)), tuple(lines)


def _identity(leaf: Any) -> Hashable:
    if not isinstance(leaf, Constant):
        return leaf if isinstance(leaf, SharedVariable) else leaf.name
    # A constant may be a view of the user's array, which can be written to.
    return digest(leaf.data)
