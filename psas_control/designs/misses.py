"""Whether a design that was changed, by an observer or by hand, is still what was asked."""

import numpy as np

from psas_control.base.report import show
from psas_control.designs.design import Design

# What another machine, or an observer's states, may add to a figure's relative error.
ROUNDING = 5e-7


def misses(design: Design) -> list[str]:
    """Say which figures of its specification a design does not meet."""
    wanted = design.specification
    if wanted is None:
        return []
    found = [
        f"the {name} is {getattr(design, name):.8g}, not {getattr(wanted, name):.8g}"
        for name, error in design._figures.errors(wanted).items()
        if not error <= wanted.tolerance + ROUNDING
    ]
    limits = np.array(wanted.max_input or np.inf)
    if (design.peak_input > limits * (1 + ROUNDING)).any():
        found.append(f"the peak input is {show(design.peak_input)}, above {show(limits)}")
    return found
