"""Results whose ``.system`` only stands in for the loop that runs, and the warning about that."""

import enum
from typing import Any

from psas_control.base.errors import warn


class LeftOut(enum.Enum):
    """A feature of the real loop, such as sampling, that the piecewise affine model omits."""

    SAMPLING = "sampling"
    TRIMS = "trims"
    NONLINEAR_PLANT = "nonlinear plant"


class MayStandIn:
    """A mixin for a result whose ``.system`` and ``.cycle`` may only approximate the real loop.

    They may leave out a feature such as sampling or a nonlinear plant.
    """

    def _left_out(self) -> list[LeftOut]:
        raise NotImplementedError


def left_out_of(result: object) -> list[LeftOut]:
    """Return the features of the real loop, such as sampling, that ``result.system`` omits."""
    return result._left_out() if isinstance(result, MayStandIn) else []


def warn_if_standing_in(result: object) -> None:
    """Warn if ``result.system`` omits a feature of the real loop, such as sampling."""
    if parts := left_out_of(result):
        warn(
            "this call works on design.system, which leaves out the design's "
            f"{' and '.join(part.value for part in parts)}, so its result may not hold for the "
            "loop that runs; check that loop with sampled_response or robustness. To accept the "
            "difference, give design.system or design.cycle here"
        )


def cycle_in(result: Any) -> Any:
    """Return ``result.cycle``, or `result` itself if it has no such attribute."""
    cycle = getattr(result, "cycle", result)
    warn_if_standing_in(result)
    return cycle
