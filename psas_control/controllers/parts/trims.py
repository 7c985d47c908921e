"""The rhythm in the plant: four trims, which integrate the errors measured over each cycle.

The period that the gains are for corrects the period, and the size of the switching push corrects
the amplitude. The cycle's centre corrects the offset, and a bias on the input corrects the duty.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np

from psas_control.base.arrays import Array
from psas_control.controllers.parts.part import NO_MODE, CCode, clipped, dot
from psas_control.controllers.parts.schedule import (
    SHARED_STATES,
    Schedule,
    Setpoints,
    follow_setpoints,
    neighbours,
    regulator_code,
    state_record,
)
from psas_control.engine.jit import inlined

STATES = (
    *SHARED_STATES,
    # The three that the gains read.
    "push",
    "centre",
    "bias",
    # The corrections. The boost acts in proportion to the last error, and the others integrate.
    "period_trim",
    "push_trim",
    "centre_trim",
    "boost",
    # What has been seen of the present cycle. Times are in radians of the period that is asked for.
    "output",
    "highest",
    "lowest",
    "elapsed",
    "in_mode_1",
    "saturated",
    "last_mode",
    "sound_cycles",  # How many have ended, up to 3, since a setpoint moved or the loop stalled.
)
TRIM_STATE = state_record(STATES)

TURN = 2 * np.pi
# A raw peak-to-peak is biased by noise, so the output passes through a lag of this rate.
SMOOTHING = 10.0
SHORTEST = 0.4  # In periods. A shorter cycle is chatter.
LONGEST = 2.0  # In periods. A longer cycle is a stall.
MOST_SATURATED = 0.3  # The share of a cycle beyond which the push and the period are left alone.
MOVING = 0.02  # A setpoint this far from where it is going spoils the cycle as a measurement.
MOST_ERROR = 0.2  # A greater relative error counts as this, so that one odd cycle does little.
LEAST_PUSH = 0.05  # Of the design's, so that the switching never dies out.
MOST_PUSH = 10.0  # Of the design's, so that the trim cannot wind up.


class TrimmedGains(NamedTuple):
    """The coefficients of a switching law that the controller adjusts as it runs.

    There are three adjustments. The push scales the part of the input that switches, the centre
    shifts the cycle, and the bias corrects the duty. The fields give the plant's input and the
    switching surface as affine functions of these. Each field has one entry for each period in the
    gain schedule.
    """

    K: Annotated[Array, "node", "mode", "input", "state"]
    push: Annotated[Array, "node", "mode", "input"]
    centre: Annotated[Array, "node", "mode", "input"]
    bias: Annotated[Array, "node", "input"]
    constant: Annotated[Array, "node", "mode", "input"]
    normal: Annotated[Array, "node", "state"]
    level: Annotated[Array, "node"]
    centre_level: Annotated[Array, "node"]
    constant_level: Annotated[Array, "node"]
    # Both for a unit push. The speed is how far `normal @ x` moves in a radian as it crosses.
    hysteresis: Annotated[Array, "node"]
    speed: Annotated[Array, "node"]


class Corrections(NamedTuple):
    """The gains that say how strongly to correct the errors measured over one cycle.

    `period` corrects the period, `push` and `boost` the amplitude, `centre` the offset, and `bias`
    the duty. `centre_for_duty` cancels the bias's side effect on the offset.
    """

    period: float
    push: float
    boost: float  # Also on the amplitude's error, for a cycle that settles slowly.
    centre: float
    bias: float
    centre_for_duty: float  # Cancels what the bias does to the offset.


class Trims(NamedTuple):
    """The constants of a switching law that is corrected once a cycle to hold its setpoints.

    `duty` is the duty that the corrections aim for.
    """

    gains: TrimmedGains
    corrections: Corrections
    duty: float

    def c_code(self) -> CCode:
        tuning = {
            "turn": TURN,
            "smoothing": SMOOTHING,
            "shortest": SHORTEST,
            "longest": LONGEST,
            "most_saturated": MOST_SATURATED,
            "moving": MOVING,
            "most_error": MOST_ERROR,
            "least_push": LEAST_PUSH,
            "most_push": MOST_PUSH,
        }
        constants = self._asdict() | {"tuning": tuning}
        sizes = {"nodes": len(self.gains.K)}
        return regulator_code(constants, sizes, dict.fromkeys(STATES), C_TRIMS)

    @property
    def state_labels(self) -> list[str]:
        return list(STATES)


@inlined
def trimmed_demand(
    gains: TrimmedGains, span: float, angle: float, x: Array, state: Any, last: int, demand: Array
) -> int:
    """Compute the plant's input from the switching law and its corrections; return the mode.

    The input, before saturation, is written into `demand`. `state` holds the corrections, `last` is
    the previous mode, and `angle` is the sample time in radians of the cycle.
    """
    nodes = neighbours(span, len(gains.K), state.gain_period)
    distance = band = travel = 0.0
    for node, weight in nodes:
        level = gains.level[node] * state.push + gains.centre_level[node] * state.centre
        distance += weight * (dot(gains.normal[node], x) - level - gains.constant_level[node])
        band += weight * gains.hysteresis[node] * state.push
        travel += weight * gains.speed[node] * state.push * angle
    mode = last if last != NO_MODE and -band < distance < band else int(distance > 0)

    # The sample in which the switch falls gets a share of each mode's input. Otherwise the period
    # would lock to a whole number of samples.
    if last != NO_MODE:
        distance -= band * (1 - 2 * last)
    share = 0.5 + distance / travel if 2 * abs(distance) < travel else float(mode)
    for i in range(len(demand)):
        demand[i] = 0.0
        for node, weight in nodes:
            for side in range(2):
                u = dot(gains.K[node, side, i], x) + gains.push[node, side, i] * state.push
                u += gains.centre[node, side, i] * state.centre + gains.bias[node, i] * state.bias
                u += gains.constant[node, side, i]
                demand[i] += weight * (share if side else 1 - share) * u
    return mode


@inlined
def trim(
    part: Trims,
    schedule: Schedule,
    state: Any,
    setpoints: Setpoints,
    output: float,
    mode: int,
    is_saturated: bool,
) -> None:
    """Add one sample of `output` to the running measurement of the present cycle.

    When a cycle ends, its errors in period, amplitude, offset and duty are used to update the
    corrections to the switching law. Both the measurement and the corrections are kept in `state`.
    """
    angle = schedule.angle / (1 + state.period)
    follow_setpoints(state, setpoints, angle)
    weight = min(SMOOTHING * angle, 1.0)
    state.output += weight * (output - state.output)
    state.highest = max(state.highest, state.output)
    state.lowest = min(state.lowest, state.output)
    pending = abs(setpoints.amplitude - state.amplitude) + abs(setpoints.offset - state.offset)
    if not (pending < MOVING * state.amplitude and abs(setpoints.period - state.period) < MOVING):
        state.sound_cycles = 0.0

    # A cycle ends on the return to mode 0.
    if mode < state.last_mode and state.elapsed > SHORTEST * TURN:
        has_stalled = state.elapsed >= LONGEST * TURN
        state.sound_cycles = 0.0 if has_stalled else min(state.sound_cycles + 1, 3.0)
        if state.sound_cycles == 3:
            _correct(part.corrections, part.duty, state, angle, weight)
        state.highest = state.lowest = state.output
        state.elapsed = state.in_mode_1 = state.saturated = 0.0
    state.elapsed += angle
    state.in_mode_1 += angle * mode
    state.saturated += angle * is_saturated
    state.last_mode = mode

    # The period's trim stops at the outermost nodes, so that it cannot wind up.
    most = (1 + schedule.span) / (1 - schedule.span)
    ratio = (1 + state.period) * (1 + state.period_trim)
    if not 1 / most < ratio < most:
        ratio = clipped(ratio, 1 / most, most)
        state.period_trim = ratio / (1 + state.period) - 1
    state.gain_period = ratio - 1
    state.push = state.amplitude * clipped(1 + state.push_trim + state.boost, LEAST_PUSH, MOST_PUSH)
    state.centre = state.offset + state.centre_trim


@inlined
def _correct(gains: Corrections, duty: float, state: Any, angle: float, weight: float) -> None:
    """Update the corrections in `state` to reduce the errors of the cycle that has just ended.

    These are the relative errors in period, amplitude, offset and duty. `angle` is the length of a
    sample in radians, and `weight` is the coefficient of the output's smoothing filter.
    """
    size = state.amplitude
    periods = state.elapsed / TURN
    lost = (1 - weight) * (angle / periods / weight) ** 2 / 2  # To the smoothing, by a sine.
    swing = (state.highest - state.lowest) / 2 * (1 + lost) / size - 1
    shift = ((state.highest + state.lowest) / 2 - state.offset) / size
    uneven = clipped(1 - state.in_mode_1 / state.elapsed - duty, -MOST_ERROR, MOST_ERROR)
    late = clipped(periods - 1, -MOST_ERROR, MOST_ERROR)
    if state.saturated > MOST_SATURATED * state.elapsed:
        # The only correction that a saturated input can follow is a smaller push.
        swing = max(swing, 0.0)
        shift = uneven = late = 0.0
    state.period_trim -= gains.period * late * (1 + state.period_trim)
    push = (1 + state.push_trim) * (1 - gains.push * clipped(swing, -MOST_ERROR, MOST_ERROR))
    state.push_trim = clipped(push, LEAST_PUSH, MOST_PUSH) - 1
    state.boost = -gains.boost * swing
    shift = clipped(shift, -1.0, 1.0)
    state.centre_trim -= size * (gains.centre * shift + gains.centre_for_duty * uneven)
    state.bias -= state.push * gains.bias * uneven


C_TRIMS = """\
/* Finds the input before any limit, and returns the mode. */
static inline int ${name}_demand(const ${name}_state *state, const $real *x, $real *demand)
{
    const ${name}_regulator *const own = &state->regulator;
    const int last = state->mode;
    int nodes[2];
    $real weights[2], distance = 0, band = 0, travel = 0;
    ${name}_neighbours(state, nodes, weights);
    for (int k = 0; k < 2; ++k) {
        const int node = nodes[k];
        const $real level = ${name}_gains.level[node] * own->push
            + ${name}_gains.centre_level[node] * own->centre;
        distance += weights[k] * (${name}_dot(${name}_gains.normal[node], x, $states) - level
            - ${name}_gains.constant_level[node]);
        band += weights[k] * ${name}_gains.hysteresis[node] * own->push;
        travel += weights[k] * ${name}_gains.speed[node] * own->push * ${name}_angle;
    }
    const int mode = last >= 0 && -band < distance && distance < band ? last : distance > 0;

    /* The sample in which the switch falls gets a share of each mode's input. */
    $real share = ($real)mode;
    if (last >= 0) distance -= last ? -band : band;
    if (-travel < 2 * distance && 2 * distance < travel) share = ($real)1 / 2 + distance / travel;
    for (int i = 0; i < $inputs; ++i) {
        demand[i] = 0;
        for (int k = 0; k < 2; ++k) {
            const int node = nodes[k];
            for (int side = 0; side < 2; ++side) {
                $real u = ${name}_dot(${name}_gains.k[node][side][i], x, $states)
                    + ${name}_gains.push[node][side][i] * own->push;
                u += ${name}_gains.centre[node][side][i] * own->centre
                    + ${name}_gains.bias[node][i] * own->bias;
                u += ${name}_gains.constant[node][side][i];
                demand[i] += weights[k] * (side ? share : 1 - share) * u;
            }
        }
    }
    return mode;
}

/* Moves the trims against the relative errors of the cycle that has just ended. */
static inline void ${name}_correct(${name}_regulator *own, $real angle, $real weight)
{
    const $real size = own->amplitude, most_error = ${name}_tuning.most_error;
    const $real periods = own->elapsed / ${name}_tuning.turn;
    const $real lag = angle / periods / weight, lost = (1 - weight) * lag * lag / 2;
    $real swing = (own->highest - own->lowest) / 2 * (1 + lost) / size - 1;
    $real shift = ((own->highest + own->lowest) / 2 - own->offset) / size;
    $real uneven =
        ${name}_clip(1 - own->in_mode_1 / own->elapsed - ${name}_duty, -most_error, most_error);
    $real late = ${name}_clip(periods - 1, -most_error, most_error);
    if (own->saturated > ${name}_tuning.most_saturated * own->elapsed) {
        if (swing < 0) swing = 0;
        shift = uneven = late = 0;
    }
    own->period_trim -= ${name}_corrections.period * late * (1 + own->period_trim);
    const $real push = (1 + own->push_trim)
        * (1 - ${name}_corrections.push * ${name}_clip(swing, -most_error, most_error));
    own->push_trim = ${name}_clip(push, ${name}_tuning.least_push, ${name}_tuning.most_push) - 1;
    own->boost = -${name}_corrections.boost * swing;
    shift = ${name}_clip(shift, -1, 1);
    own->centre_trim -=
        size * (${name}_corrections.centre * shift + ${name}_corrections.centre_for_duty * uneven);
    own->bias -= own->push * ${name}_corrections.bias * uneven;
}

static inline $real ${name}_abs($real value)
{
    return value < 0 ? -value : value;
}

/* Measures the present cycle, and at its end corrects period, push, centre and bias. */
static inline void ${name}_regulate(${name}_state *state, const $real *y, const $real *x)
{
    ${name}_regulator *const own = &state->regulator;
    const $real turn = ${name}_tuning.turn, moving = ${name}_tuning.moving;
    const $real output = ${name}_output(state, y, x, 0), mode = state->mode > 0 ? 1 : 0;
    const $real angle = ${name}_angle / (1 + own->period);
    ${name}_follow(state, angle);
    const $real weight = ${name}_clip(${name}_tuning.smoothing * angle, 0, 1);
    if (${name}_finite(output)) own->output += weight * (output - own->output);
    if (own->output > own->highest) own->highest = own->output;
    if (own->output < own->lowest) own->lowest = own->output;
    const $real pending = ${name}_abs(state->setpoint[1] - own->amplitude)
        + ${name}_abs(state->setpoint[2] - own->offset);
    if (!(pending < moving * own->amplitude
        && ${name}_abs(state->setpoint[0] - own->period) < moving)) {
        own->sound_cycles = 0;
    }

    /* A cycle ends on the return to mode 0. */
    if (mode < own->last_mode && own->elapsed > ${name}_tuning.shortest * turn) {
        const int has_stalled = own->elapsed >= ${name}_tuning.longest * turn;
        own->sound_cycles = has_stalled ? 0 : ${name}_clip(own->sound_cycles + 1, 0, 3);
        if (own->sound_cycles >= 3) ${name}_correct(own, angle, weight);
        own->highest = own->lowest = own->output;
        own->elapsed = own->in_mode_1 = own->saturated = 0;
    }
    own->elapsed += angle;
    own->in_mode_1 += angle * mode;
    if ($is_saturated) own->saturated += angle;
    own->last_mode = mode;

    /* The period's trim stops at the outermost nodes, so that it cannot wind up. */
    const $real most = (1 + ${name}_span) / (1 - ${name}_span);
    $real ratio = (1 + own->period) * (1 + own->period_trim);
    if (!(1 / most < ratio && ratio < most)) {
        ratio = ${name}_clip(ratio, 1 / most, most);
        own->period_trim = ratio / (1 + own->period) - 1;
    }
    own->gain_period = ratio - 1;
    own->push = own->amplitude * ${name}_clip(
        1 + own->push_trim + own->boost, ${name}_tuning.least_push, ${name}_tuning.most_push);
    own->centre = own->offset + own->centre_trim;
}

"""
