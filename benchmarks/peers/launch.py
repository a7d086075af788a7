"""Start a comparison with one thread, and a compilation cache of its own, which starts empty."""

import importlib
import logging
import os
import tempfile
import warnings
from pathlib import Path


def launch(module: str) -> int:
    """Import a module only now, since libraries read these settings once, and run its `main`."""
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with tempfile.TemporaryDirectory() as folder:
        flags = os.environ.get("PYTENSOR_FLAGS", "")
        os.environ["PYTENSOR_FLAGS"] = f"{flags},base_compiledir={folder}"
        main = importlib.import_module(module).main
        logging.disable(logging.WARNING)
        warnings.simplefilter("ignore")
        return main(Path(folder))
