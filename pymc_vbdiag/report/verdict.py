"""Put a diagnosis into words: what is wrong, why, and what to do about it."""

import textwrap
from typing import Any

import numpy as np

from pymc_vbdiag.core.arrays import Array
from pymc_vbdiag.core.comparison import Comparison
from pymc_vbdiag.core.description import Description, Provenance
from pymc_vbdiag.core.names import shortlist
from pymc_vbdiag.diagnosis import Diagnosis
from pymc_vbdiag.report.causes import find_causes
from pymc_vbdiag.report.model_causes import omissions
from pymc_vbdiag.result.flags import FAULTS, Tolerances, severity

NAMED_IN_VERDICT = 3
WIDTH = 100


def write_verdict(
    diagnosis: Diagnosis,
    description: Description,
    provenance: Provenance,
    flat: Comparison,
    flags: Array,
    variable_flags: dict[str, Array],
    tolerances: Tolerances,
) -> tuple[str, list[str]]:
    """Return one sentence, and the same as lines: the state, then each cause."""
    shown = description.reported
    order = shown[np.argsort(-severity(flat.mean_shift, flat.sd_ratio, tolerances)[shown])]
    faulty, labels = order[np.isin(flags[order], FAULTS)], np.array(description.labels)
    unreliable = int((~flat.reliable[shown]).sum())
    derived = [name for name, own in variable_flags.items() if np.isin(own, FAULTS).any()]
    undecided = [name for name, own in variable_flags.items() if (own == "unknown").any()]
    total = f"{len(shown)} parameter{'s' * (len(shown) != 1)}"

    if len(faulty):
        names = shortlist(list(labels[faulty]), NAMED_IN_VERDICT)
        state = f"The fit is wrong for {len(faulty)} of {total} ({names})"
    elif derived:
        state = f"The fit is wrong for {shortlist(derived, NAMED_IN_VERDICT)}"
    elif unreliable:
        state = "The fit could be neither confirmed nor refuted"
    elif undecided:
        state = f"The draws could neither confirm nor refute the fit for {shortlist(undecided)}"
    else:
        state = f"The fit is ok for all {total}" if len(shown) > 1 else "The fit is ok"

    if unreliable:
        state += f"; the correction is not reliable for {unreliable} of {total}"
    elif len(faulty) or derived or undecided:
        state += "; the corrected draws are reliable"
    causes = find_causes(diagnosis, labels, flat, order, flags, provenance, suspect=bool(derived))
    causes += omissions(description)
    clauses = [f"{cause.what}: {cause.cure}" for cause in causes]
    lines = [f"{clause[0].upper()}{clause[1:]}." for clause in (state, *clauses)]
    return "; ".join([state, *clauses]) + ".", lines


def print_verdict(result: Any) -> None:
    """Print one line for a clean fit, and otherwise a line per cause as well."""
    headline, *causes = result["diagnostics"].attrs["advice"].splitlines()
    print(textwrap.fill(headline, WIDTH))
    for cause in causes:
        print(textwrap.fill(cause, WIDTH, initial_indent="- ", subsequent_indent="  "))
