"""Fixed switching gains, and the rule that chooses between them."""

from typing import Annotated, NamedTuple

import numpy as np

from psas_control.base.arrays import Array, IntArray
from psas_control.controllers.parts.part import NO_MODE, CCode, dot
from psas_control.engine.jit import inlined


class Feedback(NamedTuple):
    """The constants of the switching control law ``u = K[mode] @ x + d[mode]``.

    The mode is chosen either by a switching surface or by polyhedral regions.
    """

    K: Annotated[Array, "mode", "input", "state"]
    d: Annotated[Array, "mode", "input"]
    # Mode 1 holds where `normal @ x > offset`, but between `low` and `high` the last mode stays.
    normal: Annotated[Array, "state"] = np.zeros(0)
    low: float = 0.0
    offset: float = 0.0
    high: float = 0.0
    # Mode i holds where `faces @ x <= bounds` in the rows from first[i] up to first[i + 1].
    faces: Annotated[Array, "face", "state"] = np.zeros((0, 0))
    bounds: Annotated[Array, "face"] = np.zeros(0)
    first: Annotated[IntArray, "mode"] = np.zeros(0, np.int64)

    def c_code(self) -> CCode:
        if len(self.normal):
            return CCode({"feedback": self}, functions=C_SURFACE + C_DEMAND)
        feedback = self
        if not len(self.faces):
            # A single region may have no faces, but C has no empty arrays.
            feedback = self._replace(faces=np.zeros((1, self.K.shape[2])), bounds=np.zeros(1))
        return CCode({"feedback": feedback}, {"modes": len(self.K)}, functions=C_REGIONS + C_DEMAND)


@inlined
def feedback_demand(part: Feedback, x: Array, last: int, demand: Array) -> int:
    """Write ``K[mode] @ x + d[mode]``, before saturation, into `demand`, and return the mode.

    `last` is the previous mode. It matters only with hysteresis. If `x` lies in no mode's region,
    nothing is written and `NO_MODE` is returned.
    """
    mode = _mode(part, x, last)
    if mode != NO_MODE:
        for i in range(len(demand)):
            demand[i] = dot(part.K[mode, i], x) + part.d[mode, i]
    return mode


@inlined
def _mode(part: Feedback, x: Array, last: int) -> int:
    if len(part.normal):
        level = dot(part.normal, x)
        if last != NO_MODE and part.low < level < part.high:
            return last
        return int(level > part.offset)
    for mode in range(len(part.K)):
        face = part.first[mode]
        end = part.first[mode + 1]
        while face < end and dot(part.faces[face], x) <= part.bounds[face]:
            face += 1
        if face == end:
            return mode
    return NO_MODE


C_SURFACE = """\
static inline int ${name}_mode(const $real *x, int last)
{
    const $real level = ${name}_dot(${name}_feedback.normal, x, $states);
    if (last >= 0 && ${name}_feedback.low < level && level < ${name}_feedback.high) return last;
    return level > ${name}_feedback.offset;
}

"""

C_REGIONS = """\
static inline int ${name}_mode(const $real *x, int last)
{
    (void)last;
    for (int mode = 0; mode < $modes; ++mode) {
        int face = ${name}_feedback.first[mode];
        const int end = ${name}_feedback.first[mode + 1];
        while (face < end
            && ${name}_dot(${name}_feedback.faces[face], x, $states)
                <= ${name}_feedback.bounds[face]) {
            ++face;
        }
        if (face == end) return mode;
    }
    return -1;
}

"""

C_DEMAND = """\
/* u = k[mode] x + d[mode]: the opposite sign to pole placement's u = -K x. */
static inline int ${name}_demand(const ${name}_state *state, const $real *x, $real *demand)
{
    const int mode = ${name}_mode(x, state->mode);
    if (mode < 0) return -1;
    for (int i = 0; i < $inputs; ++i) {
        demand[i] = ${name}_dot(${name}_feedback.k[mode][i], x, $states)
            + ${name}_feedback.d[mode][i];
    }
    return mode;
}

"""
