"""What both regulators share: gains that follow the period, and setpoints that move smoothly.

A regulator has gains for several periods, the *nodes*, and interpolates between them. The nodes
are evenly spaced in ``(ratio - 1) / (ratio + 1)``, where `ratio` is a period over the design's.
Nothing here needs a maths library, so that the C header includes none.
"""

from collections.abc import Iterable
from typing import Annotated, Any, NamedTuple

import numpy as np

from psas_control.base.arrays import Array
from psas_control.controllers.parts.part import CCode, clipped, dot
from psas_control.engine.jit import inlined, record_type

# The first states of every regulator. The last three move towards the setpoints.
SHARED_STATES = (
    "gain_period",  # The period that the gains are for, as a ratio to the design's, less 1.
    "period",  # The period that is asked for, in the same form.
    "amplitude",
    "offset",  # Less the output at the operating point.
)
SETPOINT_RATE = 0.3  # For each radian, so that a change is over in about two periods.


class Setpoints(NamedTuple):
    """The period, amplitude and offset that the first regulated output should have."""

    period: float
    amplitude: float
    offset: float


class Limits(NamedTuple):
    """The allowed ranges of the period and offset setpoints, and their baselines.

    The controller stores the period relative to the design's `period`, and the offset relative to
    `rest`, the output at the operating point. The array ``NAME_limits`` in an exported C header
    lists the fields in the same order.
    """

    period: float  # The design's.
    rest: float  # The output at the operating point.
    shortest_period: float
    longest_period: float
    lowest_offset: float
    highest_offset: float


class Outputs(NamedTuple):
    """The matrices from which a controller computes the outputs that it regulates.

    An output's deviation from rest is ``sensed @ y + C @ x + D @ u + level``. It is read from the
    measurement y if a sensor gives it, and otherwise computed from the plant's state x and input u.
    """

    sensed: Annotated[Array, "output", "measurement"]
    C: Annotated[Array, "output", "state"]
    D: Annotated[Array, "output", "input"]
    level: Annotated[Array, "output"]


class Schedule(NamedTuple):
    """The constants that every controller with setpoints needs, for a given sample time."""

    regulated: Outputs
    span: float  # The nodes run from -span to span.
    angle: float  # Of one sample, at the design's period.
    setpoints: Setpoints  # The design's, in the form that the states have.
    limits: Limits

    def c_code(self) -> CCode:
        # Firmware may index these two, so they are arrays in C.
        arrays = {"setpoints": np.array(self.setpoints), "limits": np.array(self.limits)}
        has_sensors = self.regulated.sensed.size
        return CCode(
            constants=self._asdict() | arrays | {"rate": SETPOINT_RATE},
            fields="    $real setpoint[3]; /* Change it with ${name}_set. */\n",
            reset="    for (int i = 0; i < 3; ++i) state->setpoint[i] = ${name}_setpoints[i];\n",
            functions=C_SCHEDULE + (C_SENSED_OUTPUT if has_sensors else C_OUTPUT),
            after_command="    ${name}_regulate(state, measurement, $read);\n",
        )


def state_record(names: Iterable[str]) -> np.dtype[Any]:
    """Return a NumPy record type with a float field for each of `names`.

    Viewing a slice of the state vector as this type lets its entries be read by name.
    """
    return record_type(*((name, float) for name in names))


def regulator_code(
    constants: dict[str, Any], words: dict[str, int], states: dict[str, int | None], functions: str
) -> CCode:
    """Return the pieces of C source for a controller that has setpoints.

    `functions` is source that defines ``NAME_demand`` and ``NAME_regulate``, where NAME is the
    header's prefix. `words` gives integer sizes, which become C macros. `states` maps the name of
    each controller state to its array length, or to None for a scalar.
    """
    members = ""
    reset = ""
    for state, size in states.items():
        if size is None:
            members += f"    $real {state};\n"
            reset += f"    state->regulator.{state} = 0;\n"
        elif size:
            members += f"    $real {state}[{size}];\n"
            reset += f"    for (int i = 0; i < {size}; ++i) state->regulator.{state}[i] = 0;\n"
    definitions = "".join(f"#define ${{name}}_{word.upper()} ${word}\n" for word in words)
    definitions += "\ntypedef struct {\n" + members + "} ${name}_regulator;\n\n"
    fields = "    ${name}_regulator regulator;\n"
    return CCode(constants, words, definitions, fields, reset, functions)


@inlined
def neighbours(span: float, count: int, gain_period: float) -> tuple[tuple[int, float], ...]:
    """Return (index, weight) for the two stored gains to blend for the wanted period.

    Gains are stored for `count` periods, over a range set by `span`. `gain_period` gives the wanted
    period: for example, 0.1 means 10% longer than the design's period.
    """
    last = count - 1
    place = clipped((gain_period / (2 + gain_period) / span + 1) / 2 * last, 0.0, float(last))
    node = min(int(place), last - 1)
    return (node, node + 1 - place), (node + 1, place - node)


@inlined
def follow_setpoints(state: Any, setpoints: Setpoints, angle: float) -> None:
    """Move the period, amplitude and offset in `state` one step towards `setpoints`.

    This is a first-order lag. `angle` is the step's duration, in radians of the oscillation.
    """
    share = SETPOINT_RATE * angle
    state.period += share * (setpoints.period - state.period)
    state.amplitude += share * (setpoints.amplitude - state.amplitude)
    state.offset += share * (setpoints.offset - state.offset)


@inlined
def regulated_output(outputs: Outputs, y: Array, x: Array, u: Array, j: int) -> float:
    return (
        dot(outputs.sensed[j], y) + dot(outputs.C[j], x) + dot(outputs.D[j], u) + outputs.level[j]
    )


C_SCHEDULE = """\
static inline $real ${name}_clip($real value, $real least, $real most)
{
    return value > least ? (value < most ? value : most) : least;
}

/* Asks for another oscillation, which is reached smoothly. Returns 0; or -1, and changes nothing,
 * if the amplitude is negative, or the period or the offset is outside ${name}_limits[2 to 5]. */
static inline int ${name}_set(${name}_state *state, $real period, $real amplitude, $real offset)
{
    const $real design_period = ${name}_limits[0], rest = ${name}_limits[1];
    const $real shortest_period = ${name}_limits[2], longest_period = ${name}_limits[3];
    const $real lowest_offset = ${name}_limits[4], highest_offset = ${name}_limits[5];
    if (!(period >= shortest_period && period <= longest_period)) return -1;
    if (!(offset >= lowest_offset && offset <= highest_offset)) return -1;
    if (!(amplitude >= 0 && ${name}_finite(amplitude))) return -1;
    state->setpoint[0] = period / design_period - 1;
    state->setpoint[1] = amplitude;
    state->setpoint[2] = offset - rest;
    return 0;
}

/* Finds the nodes on either side of the period that the gains are for, and their weights. */
static inline void ${name}_neighbours(const ${name}_state *state, int *nodes, $real *weights)
{
    const $real gain_period = state->regulator.gain_period, last = ${name}_NODES - 1;
    const $real along = gain_period / (2 + gain_period) / ${name}_span;
    const $real place = ${name}_clip((along + 1) / 2 * last, 0, last);
    nodes[0] = place < last ? (int)place : ${name}_NODES - 2;
    nodes[1] = nodes[0] + 1;
    weights[0] = ($real)nodes[1] - place;
    weights[1] = place - ($real)nodes[0];
}

/* Moves the period, the amplitude and the offset towards their setpoints. */
static inline void ${name}_follow(${name}_state *state, $real angle)
{
    ${name}_regulator *const own = &state->regulator;
    const $real share = ${name}_rate * angle;
    own->period += share * (state->setpoint[0] - own->period);
    own->amplitude += share * (state->setpoint[1] - own->amplitude);
    own->offset += share * (state->setpoint[2] - own->offset);
}

/* Regulated output j, less its value at rest. */
"""

C_OUTPUT = """\
static inline $real ${name}_output(
    const ${name}_state *state, const $real *y, const $real *x, int j)
{
    (void)y;
    return ${name}_dot(${name}_regulated.c[j], x, $states)
        + ${name}_dot(${name}_regulated.d[j], state->u, $inputs) + ${name}_regulated.level[j];
}

"""

C_SENSED_OUTPUT = """\
static inline $real ${name}_output(
    const ${name}_state *state, const $real *y, const $real *x, int j)
{
    return ${name}_dot(${name}_regulated.sensed[j], y, $measurements)
        + ${name}_dot(${name}_regulated.c[j], x, $states)
        + ${name}_dot(${name}_regulated.d[j], state->u, $inputs) + ${name}_regulated.level[j];
}

"""
