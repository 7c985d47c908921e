"""The rhythm in the plant: four trims, which integrate what is measured of each cycle.

The period that the gains are for corrects the period, and the size of the switching push corrects
the amplitude. The cycle's centre corrects the offset, and a bias on the input corrects the duty.
"""

import textwrap
from typing import NamedTuple

import numpy as np

from psas_control.base.arrays import Array
from psas_control.controllers.parts.part import CCode
from psas_control.controllers.parts.schedule import (
    AMPLITUDE,
    GAIN_PERIOD,
    NEXT,
    OFFSET,
    PERIOD,
    STATES,
    Schedule,
    clipped,
    follow_setpoints,
    regulated_output,
    regulator_code,
)
from psas_control.engine.jit import inlined

OWN = (
    *("push", "centre", "bias"),  # What the gains read.
    *("period_trim", "push_trim", "centre_trim", "boost"),
    # What has been seen of the present cycle. Its times are in radians of the wanted period.
    *("output", "highest", "lowest", "elapsed", "in_mode_1", "saturated"),
    *("last_mode", "sound_cycles"),
)
PUSH, CENTRE, BIAS, PERIOD_TRIM, PUSH_TRIM, CENTRE_TRIM, BOOST = range(NEXT, NEXT + 7)
OUTPUT, HIGHEST, LOWEST, ELAPSED, IN_MODE_1, SATURATED, LAST_MODE, SOUND = range(
    BOOST + 1, BOOST + 9
)

# A raw peak-to-peak is biased by noise, so the output passes through a lag of this rate.
SMOOTHING = 10.0
# In wanted periods. A shorter lap is chatter, and a longer one a stall.
SHORTEST = 0.4
LONGEST = 2.0
MOST_SATURATED = 0.3  # The share of a cycle beyond which the push and the period are left alone.
MOVING = 0.02  # A setpoint this far from where it is going spoils the cycle as a measurement.
MOST_ERROR = 0.2  # A greater relative error counts as this, so that one odd cycle does little.
# Of the design's.
LEAST_PUSH = 0.05
MOST_PUSH = 10.0


class Trims(NamedTuple):
    """`gains` are the share of each error that is corrected in a cycle, in the order of GAINS."""

    gains: Array
    duty: float

    @property
    def state_labels(self) -> list[str]:
        return [*STATES, *OWN]

    def c_code(self) -> CCode:
        numbers = {"duty": self.duty, "turn": 2 * np.pi, "smoothing": SMOOTHING, "moving": MOVING}
        numbers |= {"shortest": SHORTEST, "longest": LONGEST, "most_saturated": MOST_SATURATED}
        numbers |= {"most_error": MOST_ERROR, "least_push": LEAST_PUSH, "most_push": MOST_PUSH}
        tables = {"gains": self.gains} | {name: np.array(each) for name, each in numbers.items()}
        names = ", ".join(f"at_{label}" for label in self.state_labels)
        listed = textwrap.fill(names, 92, initial_indent=" " * 8, subsequent_indent=" " * 8)
        return regulator_code(len(self.state_labels), tables, C_TRIM.replace("$names", listed))


# The boost acts in proportion, for a cycle that settles slowly. The last decouples the centre.
GAINS = ("period", "push", "boost", "centre", "bias", "centre_for_duty")
NO_TRIMS = Trims(np.zeros(0), 0.0)


@inlined
def trim(
    part: Trims,
    schedule: Schedule,
    signals: Array,
    u: Array,
    setpoints: Array,
    own: Array,
    mode: int,
    is_saturated: bool,
) -> None:
    output = regulated_output(schedule, signals, u, 0)
    angle = follow_setpoints(schedule, setpoints, own)
    weight = min(SMOOTHING * angle, 1.0)
    own[OUTPUT] += weight * (output - own[OUTPUT])
    own[HIGHEST], own[LOWEST] = max(own[HIGHEST], own[OUTPUT]), min(own[LOWEST], own[OUTPUT])
    pending = abs(setpoints[1] - own[AMPLITUDE]) + abs(setpoints[2] - own[OFFSET])
    if not (pending < MOVING * own[AMPLITUDE] and abs(setpoints[0] - own[PERIOD]) < MOVING):
        own[SOUND] = 0
    if mode < own[LAST_MODE] and own[ELAPSED] > SHORTEST * 2 * np.pi:
        own[SOUND] = min(own[SOUND] + 1, 3.0) if own[ELAPSED] < LONGEST * 2 * np.pi else 0.0
        if own[SOUND] == 3:
            _correct(part, own, angle, weight)
        own[HIGHEST] = own[LOWEST] = own[OUTPUT]
        own[ELAPSED] = own[IN_MODE_1] = own[SATURATED] = 0.0
    own[ELAPSED] += angle
    own[IN_MODE_1] += angle * mode
    own[SATURATED] += angle * is_saturated
    own[LAST_MODE] = mode
    most = (1 + schedule.span) / (1 - schedule.span)
    ratio = (1 + own[PERIOD]) * (1 + own[PERIOD_TRIM])
    if not 1 / most < ratio < most:
        ratio = clipped(ratio, 1 / most, most)
        own[PERIOD_TRIM] = ratio / (1 + own[PERIOD]) - 1
    own[GAIN_PERIOD] = ratio - 1
    own[PUSH] = own[AMPLITUDE] * clipped(1 + own[PUSH_TRIM] + own[BOOST], LEAST_PUSH, MOST_PUSH)
    own[CENTRE] = own[OFFSET] + own[CENTRE_TRIM]


@inlined
def _correct(part: Trims, own: Array, angle: float, weight: float) -> None:
    gains = part.gains
    size = own[AMPLITUDE]
    lap = own[ELAPSED] / (2 * np.pi)
    lost = (1 - weight) * (angle / lap / weight) ** 2 / 2  # What the smoothing takes off a sine.
    swing = (own[HIGHEST] - own[LOWEST]) / 2 * (1 + lost) / size - 1
    shift = ((own[HIGHEST] + own[LOWEST]) / 2 - own[OFFSET]) / size
    duty = clipped(1 - own[IN_MODE_1] / own[ELAPSED] - part.duty, -MOST_ERROR, MOST_ERROR)
    if own[SATURATED] > MOST_SATURATED * own[ELAPSED]:
        swing = max(swing, 0.0)
        lap = 1.0
        shift = 0.0
        duty = 0.0
    late = clipped(lap - 1, -MOST_ERROR, MOST_ERROR)
    own[PERIOD_TRIM] -= gains[0] * late * (1 + own[PERIOD_TRIM])
    push = (1 + own[PUSH_TRIM]) * (1 - gains[1] * clipped(swing, -MOST_ERROR, MOST_ERROR))
    own[PUSH_TRIM], own[BOOST] = clipped(push, LEAST_PUSH, MOST_PUSH) - 1, -gains[2] * swing
    own[CENTRE_TRIM] -= size * (gains[3] * clipped(shift, -1.0, 1.0) + gains[5] * duty)
    own[BIAS] -= own[PUSH] * gains[4] * duty


C_TRIM = """\
/* Measures the present cycle, and at its end corrects period, push, centre and bias. */
static inline void ${name}_regulate(${name}_state *state, const $real *y, const $real *x)
{
    enum {
$names
    };
$tables
    $real *const own = state->regulator;
    const $real angle = ${name}_angle / (1 + own[at_period]), mode = state->mode > 0 ? 1 : 0;
    const $real output = ${name}_output(state, y, x, 0);
    const $real weight = smoothing * angle < 1 ? smoothing * angle : 1;
    $real pending[3];
    ${name}_follow(state, angle);
    if (${name}_finite(output)) own[at_output] += weight * (output - own[at_output]);
    if (own[at_output] > own[at_highest]) own[at_highest] = own[at_output];
    if (own[at_output] < own[at_lowest]) own[at_lowest] = own[at_output];
    for (int i = 0; i < 3; ++i) {
        pending[i] = state->setpoint[i] - own[at_period + i];
        if (pending[i] < 0) pending[i] = -pending[i];
    }
    if (!(pending[1] + pending[2] < moving * own[at_amplitude] && pending[0] < moving)) {
        own[at_sound_cycles] = 0;
    }
    if (mode < own[at_last_mode] && own[at_elapsed] > shortest * turn) {
        const $real count = own[at_sound_cycles] < 3 ? own[at_sound_cycles] + 1 : 3;
        own[at_sound_cycles] = own[at_elapsed] < longest * turn ? count : 0;
        if (own[at_sound_cycles] >= 3) {
            const $real size = own[at_amplitude];
            $real lap = own[at_elapsed] / turn;
            const $real lost = (1 - weight) * (angle / lap / weight) * (angle / lap / weight) / 2;
            $real swing = (own[at_highest] - own[at_lowest]) / 2 * (1 + lost) / size - 1;
            $real shift = ((own[at_highest] + own[at_lowest]) / 2 - own[at_offset]) / size;
            $real uneven = 1 - own[at_in_mode_1] / own[at_elapsed] - duty;
            uneven = ${name}_clip(uneven, -most_error, most_error);
            if (own[at_saturated] > most_saturated * own[at_elapsed]) {
                if (swing < 0) swing = 0;
                lap = 1;
                shift = uneven = 0;
            }
            const $real late = ${name}_clip(lap - 1, -most_error, most_error);
            const $real excess = ${name}_clip(swing, -most_error, most_error);
            const $real push = (1 + own[at_push_trim]) * (1 - gains[1] * excess);
            own[at_period_trim] -= gains[0] * late * (1 + own[at_period_trim]);
            own[at_push_trim] = ${name}_clip(push, least_push, most_push) - 1;
            own[at_boost] = -gains[2] * swing;
            shift = ${name}_clip(shift, -1, 1);
            own[at_centre_trim] -= size * (gains[3] * shift + gains[5] * uneven);
            own[at_bias] -= own[at_push] * gains[4] * uneven;
        }
        own[at_highest] = own[at_lowest] = own[at_output];
        own[at_elapsed] = own[at_in_mode_1] = own[at_saturated] = 0;
    }
    own[at_elapsed] += angle;
    own[at_in_mode_1] += angle * mode;
    if ($is_saturated) own[at_saturated] += angle;
    own[at_last_mode] = mode;
    const $real most = (1 + ${name}_span) / (1 - ${name}_span);
    $real ratio = (1 + own[at_period]) * (1 + own[at_period_trim]);
    if (!(1 / most < ratio && ratio < most)) {
        ratio = ${name}_clip(ratio, 1 / most, most);
        own[at_period_trim] = ratio / (1 + own[at_period]) - 1;
    }
    own[at_gain_period] = ratio - 1;
    const $real scale = 1 + own[at_push_trim] + own[at_boost];
    own[at_push] = own[at_amplitude] * ${name}_clip(scale, least_push, most_push);
    own[at_centre] = own[at_offset] + own[at_centre_trim];
}

"""
