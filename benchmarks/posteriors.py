"""Load real posteriors with reference moments from a folder outside the project.

The folder holds ``models.py`` with a dict ``POSTERIORS`` of name -> (data set, model builder,
...), ``data/<data set>.json.zip`` and ``reference/<name>.json``.
"""

import argparse
import json
import runpy
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from pymc_vbdiag.core.arrays import Array

DEFAULT_FOLDER = Path(__file__).resolve().parents[2] / "shared" / "posteriors"


class Posteriors:
    """The posteriors of one folder."""

    def __init__(self, folder: Path = DEFAULT_FOLDER) -> None:
        if not (folder / "models.py").is_file():
            raise FileNotFoundError(f"Expected a folder of posteriors with a models.py: {folder}")
        self._folder = folder
        self._entries = runpy.run_path(str(folder / "models.py"))["POSTERIORS"]
        self.names = list(self._entries)

    def model(self, name: str) -> Any:
        """Build one posterior's PyMC model."""
        data_set, build, *_ = self._entries[name]
        with zipfile.ZipFile(self._folder / "data" / f"{data_set}.json.zip") as archive:
            data = json.loads(archive.read(archive.namelist()[0]))
        return build({key: np.asarray(value) for key, value in data.items()})

    def reference(self, name: str) -> dict[str, Array]:
        """Return the reference ``mean`` and ``sd``, and any ``corr``, of all or of a ``block``."""
        stored = json.loads((self._folder / "reference" / f"{name}.json").read_text())
        keys = ("mean", "sd", "corr", "block", "nutpie_evals")
        return {key: np.array(stored[key]) for key in keys if key in stored}


def from_command_line(
    parser: argparse.ArgumentParser, folder: Path, names: list[str]
) -> Posteriors:
    """Open the folder, or exit with a usage error if it or any of the names is missing."""
    try:
        posteriors = Posteriors(folder)
    except FileNotFoundError as error:
        parser.error(str(error))
    if unknown := set(names) - set(posteriors.names):
        parser.error(f"unknown posteriors {sorted(unknown)}; choose from {posteriors.names}")
    return posteriors
