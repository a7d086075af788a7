"""Install the project in a virtual environment of its own, and run one task there."""

import argparse
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ENVIRONMENT = ROOT / f".venv-{sys.version_info.major}.{sys.version_info.minor}"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
SITE = "docs/_build/html"

# Each task: what to install, and the arguments to Python. The last command gets any further ones.
TASKS = {
    "example": (".", [["examples/eight_schools.py"]]),
    "test": (".[test]", [["-m", "pytest"]]),
    "lint": (
        ".[dev]",
        [["-m", "ruff", "check"], ["-m", "ruff", "format", "--check"], ["-m", "mypy"]],
    ),
    "benchmark": (".", [["-m", "benchmarks.accuracy"]]),
    "peers": (".[benchmark]", [["-m", "benchmarks.peers"]]),
    # The sources are the whole repository, so that pages can link to examples/ as they do in it.
    "docs": (".[docs]", [["-m", "sphinx", "-E", "-W", "-q", "-c", "docs", ".", SITE]]),
    "tutorials": (".[docs]", [["scripts/tutorials.py"]]),
}


def main() -> int:
    """Run the task named on the command line, and return its exit code."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=TASKS)
    parser.add_argument("arguments", nargs=argparse.REMAINDER, help="passed on to the task")
    options = parser.parse_args()
    if sys.version_info < (3, 11):  # noqa: UP036
        parser.error(f"expected Python 3.11 or later, got {sys.version.split()[0]}")
    if not PYTHON.exists():
        venv.create(ENVIRONMENT, with_pip=True)
    requirement, (*commands, last) = TASKS[options.task]
    install = ["-m", "pip", "install", "--quiet", "--editable", requirement]
    for command in (install, *commands, last + options.arguments):
        if code := subprocess.call([PYTHON, *command], cwd=ROOT):
            return code
    return 0


if __name__ == "__main__":
    sys.exit(main())
