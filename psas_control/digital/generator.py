"""The rhythm in the controller: a generator, and an internal model by which the plant tracks it.

The generator steps along its cycle by phase, so its period need not be whole samples. The model
integrates the tracking error at zero frequency and at each chosen harmonic.
"""

from typing import NamedTuple

import numpy as np

from psas_control.base.arrays import Array
from psas_control.digital.part import CCode
from psas_control.digital.schedule import (
    AMPLITUDE,
    GAIN_PERIOD,
    NEXT,
    OFFSET,
    PERIOD,
    STATES,
    Schedule,
    follow_setpoints,
    regulator_code,
    scheduled,
)
from psas_control.engine.jit import inlined

PHASE, COSINE, SINE, MODEL = range(NEXT, NEXT + 4)


class Generator(NamedTuple):
    harmonics: Array  # Each has two states, which integrate and turn. Harmonic 0 uses the first.
    unwinding: Array  # (model state, input): the pull of a clipped input, for each radian.

    @property
    def state_labels(self) -> list[str]:
        model = [f"harmonic{k:g}_{part}" for k in self.harmonics for part in ("re", "im")]
        return [*STATES, "phase", "cosine", "sine", *model]

    @property
    def linear_states(self) -> list[int]:
        """The states of the model that are in use."""
        is_used = np.column_stack([self.harmonics >= 0, self.harmonics > 0]).ravel()
        return (MODEL + np.flatnonzero(is_used)).tolist()

    def c_code(self) -> CCode:
        tables = {**self._asdict(), "turn": np.array(2 * np.pi)}
        function = C_GENERATE.replace("$count", str(len(self.harmonics)))
        return regulator_code(len(self.state_labels), tables, function)


NO_GENERATOR = Generator(np.zeros(0), np.zeros((0, 0)))


@inlined
def _phasor(angle: float) -> tuple[float, float]:
    """Return the cosine and the sine of up to a turn, by series and by doubling."""
    small, cosine, sine = angle / 8, 1.0, 1.0
    for k in range(16, 0, -2):
        cosine = 1 - cosine * small * small / (k * (k - 1))
        sine = 1 - sine * small * small / (k * (k + 1))
    sine *= small
    for _ in range(3):
        cosine, sine = 1 - 2 * sine * sine, 2 * sine * cosine
    return cosine, sine


@inlined
def generate(
    part: Generator, schedule: Schedule, signals: Array, u: Array, setpoints: Array, ahead: Array
) -> None:
    reference = ahead[OFFSET] + ahead[SINE]
    output, angle = follow_setpoints(schedule, signals, u, setpoints, ahead)
    for i in range(len(u)):
        excess = u[i] - scheduled(schedule, signals, i)
        for j in range(len(part.unwinding)):
            ahead[MODEL + j] += angle * part.unwinding[j, i] * excess
    for k in range(len(part.harmonics)):
        real, imag = ahead[MODEL + 2 * k] + angle * (output - reference), ahead[MODEL + 2 * k + 1]
        cosine, sine = _phasor(part.harmonics[k] * angle)
        ahead[MODEL + 2 * k] = cosine * real - sine * imag
        ahead[MODEL + 2 * k + 1] = sine * real + cosine * imag
    ahead[GAIN_PERIOD] = ahead[PERIOD]
    ahead[PHASE] += angle / (2 * np.pi)
    ahead[PHASE] -= 1.0 if ahead[PHASE] >= 1 else 0.0
    cosine, sine = _phasor(2 * np.pi * ahead[PHASE])
    ahead[COSINE], ahead[SINE] = ahead[AMPLITUDE] * cosine, ahead[AMPLITUDE] * sine


C_GENERATE = """\
/* The cosine and the sine of up to a turn, by series and by doubling. */
static inline void ${name}_phasor($real angle, $real *cosine, $real *sine)
{
    const $real small = angle / 8;
    $real c = 1, s = 1;
    for (int k = 16; k > 0; k -= 2) {
        c = 1 - c * small * small / ($real)(k * (k - 1));
        s = 1 - s * small * small / ($real)(k * (k + 1));
    }
    s *= small;
    for (int k = 0; k < 3; ++k) {
        const $real doubled = 2 * s * c;
        c = 1 - 2 * s * s;
        s = doubled;
    }
    *cosine = c;
    *sine = s;
}

/* Steps the generator, and integrates the tracking error at each harmonic. */
static inline void ${name}_regulate(${name}_state *state, const $real *y, const $real *x)
{
    enum {
        at_gain_period, at_period, at_amplitude, at_offset, at_phase, at_cosine, at_sine, at_model
    };
$tables
    $real *const own = state->regulator, *const model = own + at_model;
    const $real angle = ${name}_angle / (1 + own[at_period]);
    const $real reference = own[at_offset] + own[at_sine];
    $real excess[$inputs], cosine, sine;
    for (int i = 0; i < $inputs; ++i) excess[i] = state->u[i] - ${name}_row(state, x, i);
    $real error = ${name}_follow(state, y, x, angle) - reference;
    if (!${name}_finite(error)) error = 0;
    for (int i = 0; i < $inputs; ++i) {
        if (!${name}_finite(excess[i])) continue;
        for (int j = 0; j < 2 * $count; ++j) model[j] += angle * unwinding[j][i] * excess[i];
    }
    for (int k = 0; k < $count; ++k) {
        const $real real = model[2 * k] + angle * error, imag = model[2 * k + 1];
        ${name}_phasor(harmonics[k] * angle, &cosine, &sine);
        model[2 * k] = cosine * real - sine * imag;
        model[2 * k + 1] = sine * real + cosine * imag;
    }
    own[at_gain_period] = own[at_period];
    own[at_phase] += angle / turn;
    if (own[at_phase] >= 1) own[at_phase] -= 1;
    ${name}_phasor(turn * own[at_phase], &cosine, &sine);
    own[at_cosine] = own[at_amplitude] * cosine;
    own[at_sine] = own[at_amplitude] * sine;
}

"""
