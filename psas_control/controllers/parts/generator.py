"""The rhythm in the controller: a generator, and an internal model by which the plant tracks it.

The generator steps along its cycle by phase, so its period need not be whole samples. The model
integrates each output's tracking error at zero frequency and at chosen harmonics. A waveform other
than a sine is read from a table, with the input that it takes.
"""

from string import Template
from typing import NamedTuple

import numpy as np

from psas_control.base.arrays import Array, IntArray
from psas_control.controllers.parts.part import CCode, dot
from psas_control.controllers.parts.schedule import (
    AMPLITUDE,
    GAIN_PERIOD,
    NEXT,
    PERIOD,
    SETPOINT_RATE,
    STATES,
    Schedule,
    clipped,
    follow_setpoints,
    regulated_output,
    regulator_code,
    scheduled,
)
from psas_control.engine.jit import inlined

# STARTED rises from 0 to 1 as the setpoints move, and so brings in what has no setpoint.
PHASE, COSINE, SINE, STARTED, MODEL = range(NEXT, NEXT + 5)


class Generator(NamedTuple):
    """Its states end with the model's, and then with a row of `table` times the amplitude."""

    references: Array  # Each output's, on these states.
    harmonics: Array  # Each has two states, which integrate and turn. Harmonic 0 uses the first.
    outputs: IntArray  # Whose error each harmonic integrates.
    unwinding: Array  # (model state, input): the pull of a clipped input, for each radian.
    table: Array = np.zeros((0, 0))  # At even phases: each input, and then each output.

    @property
    def wave(self) -> int:
        """Where the states that the table sets begin."""
        return MODEL + 2 * len(self.harmonics)

    @property
    def state_labels(self) -> list[str]:
        names = (f"_{j}" if len(self.references) > 1 else "" for j in self.outputs)
        pairs = zip(self.harmonics, names, strict=True)
        model = [f"harmonic{k:g}_{part}{name}" for k, name in pairs for part in ("re", "im")]
        wave = [f"wave{i}" for i in range(self.references.shape[1] - self.wave)]
        return [*STATES, "phase", "cosine", "sine", "started", *model, *wave]

    @property
    def linear_states(self) -> list[int]:
        """The states of the model that are in use."""
        is_used = np.column_stack([self.harmonics >= 0, self.harmonics > 0]).ravel()
        return (MODEL + np.flatnonzero(is_used)).tolist()

    def c_code(self) -> CCode:
        """C has no empty arrays, so a piece that is not used is left out."""
        tables = {"turn": np.array(2 * np.pi)}
        pieces = {"model": "", "wave": ""}
        if len(self.harmonics):
            tables |= {name: table for name, table in self._asdict().items() if name != "table"}
            pieces["model"] = C_MODEL
        if len(self.table):
            tables["wave"] = self.table
            pieces["wave"] = C_WAVE
        sizes = {"count": len(self.harmonics), "own": len(self.state_labels)}
        sizes |= {"knots": len(self.table), "waves": self.table.shape[1]}
        function = Template(Template(C_GENERATE).safe_substitute(pieces)).safe_substitute(sizes)
        return regulator_code(sizes["own"], tables, function)


NO_GENERATOR = Generator(np.zeros((0, 0)), np.zeros(0), np.zeros(0, np.int64), np.zeros((0, 0)))


@inlined
def _phasor(angle: float) -> tuple[float, float]:
    """Return the cosine and the sine of up to a turn, by series and by doubling."""
    small = angle / 8
    cosine = 1.0
    sine = 1.0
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
    angle = follow_setpoints(schedule, setpoints, ahead)
    error = 0.0
    for i in range(len(u)):
        excess = u[i] - scheduled(schedule, signals, i)
        for j in range(len(part.unwinding)):
            ahead[MODEL + j] += angle * part.unwinding[j, i] * excess
    for k in range(len(part.harmonics)):
        if k == 0 or part.outputs[k] != part.outputs[k - 1]:
            error = regulated_output(schedule, signals, u, part.outputs[k])
            error -= dot(part.references[part.outputs[k]], signals[schedule.own :])
        real = ahead[MODEL + 2 * k] + angle * error
        imag = ahead[MODEL + 2 * k + 1]
        cosine, sine = _phasor(part.harmonics[k] * angle)
        ahead[MODEL + 2 * k] = cosine * real - sine * imag
        ahead[MODEL + 2 * k + 1] = sine * real + cosine * imag
    ahead[GAIN_PERIOD] = ahead[PERIOD]
    ahead[STARTED] += SETPOINT_RATE * angle * (1 - ahead[STARTED])
    ahead[PHASE] += angle / (2 * np.pi)
    ahead[PHASE] -= 1.0 if ahead[PHASE] >= 1 else 0.0
    cosine, sine = _phasor(2 * np.pi * ahead[PHASE])
    ahead[COSINE], ahead[SINE] = ahead[AMPLITUDE] * cosine, ahead[AMPLITUDE] * sine
    count, waves = part.table.shape
    place = clipped(ahead[PHASE] * count, 0.0, count)
    for i in range(waves):
        knot = min(int(place), count - 1)
        below = part.table[knot, i]
        above = part.table[(knot + 1) % count, i]
        ahead[i - waves] = ahead[AMPLITUDE] * (below + (place - knot) * (above - below))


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
        at_gain_period, at_period, at_amplitude, at_offset, at_phase, at_cosine, at_sine,
        at_started, at_model
    };
$tables
    $real *const own = state->regulator;
    const $real angle = ${name}_angle / (1 + own[at_period]);
    $real cosine, sine;
    (void)y;
    (void)x;
$model    ${name}_follow(state, angle);
    own[at_gain_period] = own[at_period];
    own[at_started] += ${name}_rate * angle * (1 - own[at_started]);
    own[at_phase] += angle / turn;
    if (own[at_phase] >= 1) own[at_phase] -= 1;
    ${name}_phasor(turn * own[at_phase], &cosine, &sine);
    own[at_cosine] = own[at_amplitude] * cosine;
    own[at_sine] = own[at_amplitude] * sine;
$wave}

"""

C_MODEL = """\
    $real *const model = own + at_model;
    $real excess[$inputs], error = 0;
    for (int i = 0; i < $inputs; ++i) excess[i] = state->u[i] - ${name}_row(state, x, i);
    for (int i = 0; i < $inputs; ++i) {
        if (!${name}_finite(excess[i])) continue;
        for (int j = 0; j < 2 * $count; ++j) model[j] += angle * unwinding[j][i] * excess[i];
    }
    for (int k = 0; k < $count; ++k) {
        const int j = (int)outputs[k];
        if (k == 0 || j != (int)outputs[k - 1]) {
            error = ${name}_output(state, y, x, j) - ${name}_dot(references[j], own, $own);
            if (!${name}_finite(error)) error = 0;
        }
        const $real real = model[2 * k] + angle * error, imag = model[2 * k + 1];
        ${name}_phasor(harmonics[k] * angle, &cosine, &sine);
        model[2 * k] = cosine * real - sine * imag;
        model[2 * k + 1] = sine * real + cosine * imag;
    }
"""

C_WAVE = """\
    const $real place = ${name}_clip(own[at_phase] * $knots, 0, $knots);
    const int knot = place < $knots ? (int)place : $knots - 1;
    for (int i = 0; i < $waves; ++i) {
        const $real below = wave[knot][i], above = wave[(knot + 1) % $knots][i];
        const $real value = below + (place - ($real)knot) * (above - below);
        own[$own - $waves + i] = own[at_amplitude] * value;
    }
"""
