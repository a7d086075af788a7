"""Install the project in a virtual environment of its own, and run one task there."""

import argparse
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SITE = "docs/_build/html"
NEED_OTHER_LIBRARIES = (
    "tests/api/test_recipes.py",
    "tests/bridge/fits/test_extras.py",
    "tests/bridge/wrappers/test_bambi.py",
    "tests/rows/test_dask.py",
)

# Each task: what to install, and the arguments to Python. The last command gets any further ones.
TASKS = {
    "example": (".", [["examples/eight_schools.py"]]),
    "test": (".[test]", [["-m", "pytest"]]),
    "lowest": (
        ".[test-core]",
        [["-m", "pytest", *(f"--ignore={path}" for path in NEED_OTHER_LIBRARIES)]],
    ),
    "lint": (
        ".[dev]",
        [["-m", "ruff", "check"], ["-m", "ruff", "format", "--check"], ["-m", "mypy"]],
    ),
    "benchmark": (".[benchmark]", [["-m", "benchmarks.peers"]]),
    "peers": (".[benchmark]", [["-m", "benchmarks.peers", "--all"]]),
    "modes": (".[benchmark]", [["-m", "benchmarks.peers.modes"]]),
    # The sources are the whole repository, so that pages can link to examples/ as they do in it.
    "docs": (".[docs]", [["-m", "sphinx", "-E", "-W", "-q", "-c", "docs", ".", SITE]]),
    "tutorials": (".[docs]", [["scripts/tutorials.py"]]),
}
# These need other versions than the tests do, and so another environment.
OWN_ENVIRONMENTS = {"lowest": "lowest"} | dict.fromkeys(
    ("benchmark", "peers", "modes"), "benchmark"
)


def lowest_versions() -> list[str]:
    """Pin each dependency to the lowest release that `pyproject.toml` allows."""
    import tomllib  # Not at the top, so that an older Python reaches the error in `main`.

    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    return [one.partition(",")[0].replace(">=", "==") for one in project["dependencies"]]


def main() -> int:
    """Run the task named on the command line, and return its exit code."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=TASKS)
    parser.add_argument("arguments", nargs=argparse.REMAINDER, help="passed on to the task")
    options = parser.parse_args()
    if sys.version_info < (3, 11):  # noqa: UP036
        parser.error(f"expected Python 3.11 or later, got {sys.version.split()[0]}")
    is_lowest = options.task == "lowest"
    if is_lowest and sys.version_info >= (3, 12):
        parser.error("expected Python 3.11 for the lowest versions, since 3.12 tests PyMC 6")
    suffix = f"{sys.version_info.major}.{sys.version_info.minor}"
    if options.task in OWN_ENVIRONMENTS:
        suffix = f"{OWN_ENVIRONMENTS[options.task]}-{suffix}"
    environment = ROOT / f".venv-{suffix}"
    python = environment / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        venv.create(environment, with_pip=True)
    requirement, (*commands, last) = TASKS[options.task]
    pins = lowest_versions() if is_lowest else []
    install = ["-m", "pip", "install", "--quiet", "--editable", requirement, *pins]
    for command in (install, *commands, last + options.arguments):
        if code := subprocess.call([python, *command], cwd=ROOT):
            return code
    return 0


if __name__ == "__main__":
    sys.exit(main())
