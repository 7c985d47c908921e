"""What both regulators share: gains that follow the period, and setpoints that move smoothly.

A regulator's states follow the state that the gains read, and begin with the four named here.
Nothing here needs a maths library, so that the C header includes none.
"""

from typing import NamedTuple

import numpy as np

from psas_control.base.arrays import Array
from psas_control.controllers.parts.part import CCode, dot
from psas_control.engine.jit import compiled, inlined

# The period that the gains are for and the one that is asked, each as a ratio to the design's less
# 1; the amplitude; and the offset, less the output at the operating point.
STATES = ("gain_period", "period", "amplitude", "offset")
GAIN_PERIOD, PERIOD, AMPLITUDE, OFFSET, NEXT = range(5)
# The table's last rows, after each input in mode 0 and then in mode 1. The last is how far the
# switching signal moves in a radian, where a sample's share of each mode is to be worked out.
SIGNAL = -3
HYSTERESIS = -2
SPEED = -1
SETPOINT_RATE = 0.3  # For each radian, so that a change is over in about two periods.


class Schedule(NamedTuple):
    """Affine rows on ``[signals[first:], 1]``, at even steps of ``(ratio - 1) / (ratio + 1)``."""

    table: Array  # (node, row, column)
    span: float  # Of that measure of the period, either side of zero.
    first: int
    own: int  # Where the regulator's states start among the signals.
    angle: float  # Of one sample, at the design's period.
    outputs: Array  # Each regulated output, on the signals before `own`, on u, and on 1.
    setpoints: Array  # The design's, in the form of the states.
    # The design's period, the output at rest, and the least and greatest period and offset.
    limits: Array

    def c_code(self) -> CCode:
        nsignals = self.own - self.first
        ninputs = (self.table.shape[1] + SIGNAL) // 2
        sensed, estimated, direct = np.hsplit(self.outputs, [self.first or self.own, self.own])
        constants = {"span": self.span, "angle": self.angle, "rate": SETPOINT_RATE}
        return CCode(
            tables={
                "table": self.table,
                "sensed": sensed,
                "estimated": estimated if self.first else np.zeros((len(sensed), nsignals)),
                "direct": direct,
                "setpoints": self.setpoints,
                "limits": self.limits,
                **{name: np.array(value) for name, value in constants.items()},
            },
            fields="    $real setpoint[3]; /* Change it with ${name}_set. */\n",
            reset="    for (int i = 0; i < 3; ++i) state->setpoint[i] = ${name}_setpoints[i];\n",
            functions=C_SET,
            words={
                "feedback": C_COMMAND,
                "nodes": str(len(self.table)),
                "columns": str(self.table.shape[2] - 1),
                "signal": str(2 * ninputs),
            },
            is_shared=True,
        )


NO_SCHEDULE = Schedule(np.zeros((0, 0, 0)), 0.0, 0, 0, 0.0, np.zeros((0, 0)), *np.zeros((2, 0)))


@inlined
def clipped(value: float, least: float, most: float) -> float:
    """NaN counts as the least."""
    return (value if value < most else most) if value > least else least


@compiled
def scheduled(schedule: Schedule, signals: Array, row: int) -> float:
    """Return a row's value, between the two nodes beside the present period."""
    table = schedule.table
    change = signals[schedule.own]
    last = len(schedule.table) - 1
    place = clipped((change / (2 + change) / schedule.span + 1) / 2 * last, 0.0, last)
    node = min(int(place), last - 1)
    x = signals[schedule.first :]
    below = dot(table[node, row, :-1], x) + table[node, row, -1]
    above = dot(table[node + 1, row, :-1], x) + table[node + 1, row, -1]
    return below + (place - node) * (above - below)


@inlined
def scheduled_command(schedule: Schedule, signals: Array, last: int, u: Array) -> int:
    """A sample in which the switch falls gets a share of each mode, so the loop does not lock."""
    level = scheduled(schedule, signals, SIGNAL)
    band = scheduled(schedule, signals, HYSTERESIS)
    mode = last if last >= 0 and -band < level < band else int(level > 0)
    step = scheduled(schedule, signals, SPEED) * schedule.angle
    level -= 0.0 if last < 0 else band * (1 - 2 * last)
    share = 0.5 + level / step if 2 * abs(level) < step else float(mode)
    for i in range(len(u)):
        first = scheduled(schedule, signals, i)
        second = scheduled(schedule, signals, len(u) + i)
        u[i] = first + share * (second - first)
    return mode


@inlined
def follow_setpoints(schedule: Schedule, setpoints: Array, ahead: Array) -> float:
    """Move the setpoints on in the regulator's states, and return a sample's angle."""
    angle = schedule.angle / (1 + ahead[PERIOD])
    for i in range(3):
        ahead[PERIOD + i] += SETPOINT_RATE * angle * (setpoints[i] - ahead[PERIOD + i])
    return angle


@compiled
def regulated_output(schedule: Schedule, signals: Array, u: Array, index: int) -> float:
    row = schedule.outputs[index]
    return dot(row[: schedule.own], signals) + dot(row[schedule.own : -1], u) + row[-1]


C_COMMAND = """\
static inline $real ${name}_clip($real value, $real least, $real most)
{
    return value > least ? (value < most ? value : most) : least;
}

/* A row of the table on (x, regulator, 1), between the two nodes beside the present period. */
static inline $real ${name}_row(const ${name}_state *state, const $real *x, int row)
{
    const $real change = state->regulator[0], last = $nodes - 1;
    const $real along = change / (2 + change) / ${name}_span;
    const $real place = ${name}_clip((along + 1) / 2 * last, 0, last);
    const int node = place < last ? (int)place : $nodes - 2;
    $real ends[2];
    for (int k = 0; k < 2; ++k) {
        const $real *const gains = ${name}_table[node + k][row];
        $real total = ${name}_dot(gains, x, $states);
        for (int j = $states; j < $columns; ++j) total += gains[j] * state->regulator[j - $states];
        ends[k] = total + gains[$columns];
    }
    return ends[0] + (place - ($real)node) * (ends[1] - ends[0]);
}

static inline int ${name}_command(${name}_state *state, const $real *x)
{
    const $real band = ${name}_row(state, x, $signal + 1);
    $real level = ${name}_row(state, x, $signal);
    const int mode = state->mode >= 0 && -band < level && level < band ? state->mode : level > 0;
    const $real step = ${name}_row(state, x, $signal + 2) * ${name}_angle;
    if (state->mode >= 0) level -= state->mode ? -band : band;
    const $real share = -step < 2 * level && 2 * level < step ? ($real)1 / 2 + level / step
                                                              : ($real)mode;
    $real u[$inputs];
    for (int i = 0; i < $inputs; ++i) {
        const $real first = ${name}_row(state, x, i);
        u[i] = first + share * (${name}_row(state, x, $inputs + i) - first);
        if (!${name}_finite(u[i])) return -1;
    }
$limits    for (int i = 0; i < $inputs; ++i) state->u[i] = u[i];
    state->mode = mode;
    return mode;
}
"""

C_SET = """\
/* Asks for another oscillation, which is reached smoothly. Returns 0; or -1, and changes nothing,
 * if the amplitude is negative, or the period or the offset is outside ${name}_limits[2 to 5]. */
static inline int ${name}_set(${name}_state *state, $real period, $real amplitude, $real offset)
{
    const $real *const limits = ${name}_limits;
    if (!(period >= limits[2] && period <= limits[3])) return -1;
    if (!(offset >= limits[4] && offset <= limits[5])) return -1;
    if (!(amplitude >= 0 && ${name}_finite(amplitude))) return -1;
    state->setpoint[0] = period / limits[0] - 1;
    state->setpoint[1] = amplitude;
    state->setpoint[2] = offset - limits[1];
    return 0;
}

/* Moves the setpoints on. */
static inline void ${name}_follow(${name}_state *state, $real angle)
{
    $real *const now = state->regulator + 1;
    for (int i = 0; i < 3; ++i) now[i] += ${name}_rate * angle * (state->setpoint[i] - now[i]);
}

static inline $real ${name}_output(
    const ${name}_state *state, const $real *y, const $real *x, int j)
{
    return ${name}_dot(${name}_sensed[j], y, $measurements)
        + ${name}_dot(${name}_estimated[j], x, $states)
        + ${name}_dot(${name}_direct[j], state->u, $inputs) + ${name}_direct[j][$inputs];
}

"""


def regulator_code(nstates: int, tables: dict[str, Array], function: str) -> CCode:
    """Return the C of a regulator, whose `function` defines ``NAME_regulate``."""
    return CCode(
        tables,
        fields=f"    $real regulator[{nstates}];\n",
        reset=f"    for (int i = 0; i < {nstates}; ++i) state->regulator[i] = 0;\n",
        functions=function,
        after_command="    ${name}_regulate(state, measurement, $read);\n",
    )
