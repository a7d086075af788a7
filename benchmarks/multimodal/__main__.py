"""The calibration on models with several modes: python -m benchmarks.multimodal."""

import sys

from benchmarks.calibration import main
from benchmarks.modelled.cases import MULTIMODAL

# Of posteriors.
MAX_FALSE_SHARE = 1 / 100

sys.exit(main(families=MULTIMODAL, max_false_share=MAX_FALSE_SHARE))
