"""Look inside PyTensor's Ops and containers, and run an Op's own Python code."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pytensor
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.replace import clone_replace
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise

_CONFIG_LOCK = threading.RLock()


@contextmanager
def without_c_compiler() -> Iterator[None]:
    """Fold constants in Python, where PyTensor would compile a C module for each new Op."""
    # The settings are global, so threads take turns. Noting the stack for each new variable would
    # take a fifth of the time.
    with _CONFIG_LOCK, pytensor.config.change_flags(cxx="", traceback__limit=0):
        yield


def content_of(leaf: Any) -> Any:
    """Return what a constant or a container holds, and None for any other variable."""
    if isinstance(leaf, SharedVariable):
        return leaf.get_value(borrow=True)
    return leaf.data if isinstance(leaf, Constant) else None


def core_op(op: Any) -> Any:
    """Return the Op that a ``Blockwise`` repeats, and any other as it is."""
    return op.core_op if isinstance(op, Blockwise) else op


def innermost_op(op: Any) -> Any:
    """Also return the scalar Op of an ``Elemwise``."""
    op = core_op(op)
    return op.scalar_op if isinstance(op, Elemwise) else op


def op_name(op: Any) -> str:
    """Return the name of the innermost Op's class, which is the same in PyTensor 2 and 3."""
    return type(innermost_op(op)).__name__


def inner_graph(op: Any) -> tuple[list[Any], list[Any]]:
    """Return the inputs and the outputs of a copy of the graph within an Op."""
    inputs = [one.type() for one in op.inner_inputs]
    fresh = dict(zip(op.inner_inputs, inputs, strict=True))
    # PyTensor 3 freezes an inner graph.
    is_frozen = hasattr(op.fgraph, "bind")
    outputs = op.fgraph.bind(fresh) if is_frozen else clone_replace(op.inner_outputs, fresh)
    return inputs, list(outputs)


def perform(op: Any, node: Any, inputs: list[Any], count: int = 1) -> list[Any]:
    """Run an Op's own Python code, for so many outputs."""
    storage: list[list[Any]] = [[None] for _ in range(count)]
    op.perform(node, inputs, storage)
    return [cell[0] for cell in storage]
