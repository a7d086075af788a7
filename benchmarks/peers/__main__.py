"""The comparison on real posteriors."""

import sys

from benchmarks.peers.launch import launch

sys.exit(launch("benchmarks.peers.command"))
