"""Run the peer benchmark with a compilation cache of its own, which starts empty."""

import os
import sys
import tempfile
from pathlib import Path

# As `pm.sample` arranges it: otherwise parallel chains fight over the cores.
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
with tempfile.TemporaryDirectory() as folder:
    # PyTensor reads this when it is imported.
    os.environ["PYTENSOR_FLAGS"] = (
        f"{os.environ.get('PYTENSOR_FLAGS', '')},base_compiledir={folder}"
    )
    from benchmarks.peers.command import main

    sys.exit(main(Path(folder)))
