"""The comparison on models with several modes."""

import sys

from benchmarks.peers.launch import launch

sys.exit(launch("benchmarks.peers.modes.command"))
