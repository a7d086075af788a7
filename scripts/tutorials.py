"""Execute the tutorials in examples/, and store each as a notebook with a MyST twin.

Of a notebook and its twin, the one that was modified last is the source.
"""

import argparse
import os
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

import jupytext
import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from nbformat import NotebookNode
from traitlets.config import Config

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
SUFFIXES = (".ipynb", ".myst.md")
CELL_TIMEOUT = 900
METADATA = {
    "jupytext": {"formats": "ipynb,.myst.md:myst"},
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
}


def execute(notebook: NotebookNode) -> list[str]:
    """Execute a notebook in place, and return what went wrong."""
    with tempfile.TemporaryDirectory() as folder:
        # Where there are Unix sockets, the kernel need not open a port.
        channel = {"transport": "ipc", "ip": f"{folder}/kernel"} if os.name == "posix" else {}
        client = NotebookClient(
            notebook,
            timeout=CELL_TIMEOUT,
            record_timing=False,
            coalesce_streams=True,
            resources={"metadata": {"path": EXAMPLES}},
            config=Config({"KernelManager": channel}),
        )
        try:
            client.execute()
        except CellExecutionError as error:
            return [str(error)]
    return []


def unfit_outputs(notebook: NotebookNode) -> list[str]:
    """Return the outputs that should not be published: warnings, and local paths."""
    problems = []
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            text = output.get("text") or output.get("data", {}).get("text/plain", "")
            if output.get("name") == "stderr":
                problems.append(f"a cell wrote a warning:\n{text}")
            elif any(str(path) in text for path in (EXAMPLES.parent, sys.prefix)):
                problems.append(f"a cell printed a local path:\n{text}")
    return problems


def check(stored: Path, twin: Path, *, executing: bool) -> list[str]:
    """Compare a notebook with its twin, without writing anything."""
    if not (stored.exists() and twin.exists()):
        return ["the notebook or its twin is missing; run again without --check"]
    notebook = jupytext.read(stored)
    if _sources(notebook) != _sources(jupytext.read(twin)):
        return ["the twin is out of step; run again without --check"]
    if any(cell.get("execution_count", 0) is None for cell in notebook.cells):
        return ["a cell has no stored output; run again without --check"]
    return unfit_outputs(notebook) or (execute(notebook) if executing else [])


def refresh(stored: Path, twin: Path) -> list[str]:
    """Execute the newer of the two files, and write both."""
    source = max((path for path in (stored, twin) if path.exists()), key=_modified)
    notebook = jupytext.read(source)
    notebook.metadata = nbformat.from_dict(METADATA)
    if problems := execute(notebook):
        return problems
    for index, cell in enumerate(notebook.cells):
        # Random ids would change on every run.
        cell.id = f"cell-{index}"
    nbformat.write(notebook, stored)
    jupytext.write(notebook, twin, fmt="md:myst")
    return unfit_outputs(notebook)


def _sources(notebook: NotebookNode) -> list[tuple[str, str]]:
    return [(cell.cell_type, cell.source.strip()) for cell in notebook.cells]


def _modified(path: Path) -> float:
    return path.stat().st_mtime


def main() -> int:
    """Refresh or check the tutorials; fail if any has a problem."""
    known = sorted({p.name.removesuffix(s) for s in SUFFIXES for p in EXAMPLES.glob(f"*{s}")})
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=known, help=f"any of {known}; all by default")
    parser.add_argument(
        "--check", action="store_true", help="write nothing, and fail if a twin is out of step"
    )
    parser.add_argument(
        "--execute", nargs="*", default=known, metavar="NAME", help="with --check, run only these"
    )
    arguments = parser.parse_args()
    if unknown := {*arguments.names, *arguments.execute} - set(known):
        parser.error(f"unknown tutorials {sorted(unknown)}; choose from {known}")
    if version("arviz").startswith("0."):
        parser.error("the tutorials draw with ArviZ 1, which needs Python 3.12 or later")
    failed = False
    for name in arguments.names:
        files = [EXAMPLES / f"{name}{suffix}" for suffix in SUFFIXES]
        if arguments.check:
            problems = check(*files, executing=name in arguments.execute)
        else:
            problems = refresh(*files)
        print(f"{name}:", "\n".join(problems) or "ok", flush=True)
        failed |= bool(problems)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
