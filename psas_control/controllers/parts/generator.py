"""The rhythm in the controller: a generator, and an internal model by which the plant tracks it.

The generator steps along its cycle by phase, so its period need not be whole samples. The internal
model has resonators, which integrate each output's tracking error at zero frequency and at chosen
harmonics. A waveform other than a sine is read from a table, with the input that it takes.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np

from psas_control.base.arrays import Array, IntArray
from psas_control.controllers.parts.part import CCode, absent, clipped, dot
from psas_control.controllers.parts.schedule import (
    SETPOINT_RATE,
    SHARED_STATES,
    Schedule,
    Setpoints,
    follow_setpoints,
    neighbours,
    regulated_output,
    regulator_code,
    state_record,
)
from psas_control.engine.jit import inlined

# The resonators' states follow these, and then the waveform's inputs and outputs.
STATES = (
    *SHARED_STATES,
    "phase",  # In turns.
    "cosine",  # Of the phase, times the amplitude.
    "sine",
    "started",  # Rises from 0 to 1 as the setpoints move, and so brings in what has no setpoint.
)
GENERATOR_STATE = state_record(STATES)


class TrackingGains(NamedTuple):
    """The gains that make the plant track the controller's reference oscillator.

    `K` multiplies the plant's state. The other fields, apart from `constant`, multiply the
    controller state of the same name. Each field has one entry for each period in the gain
    schedule.
    """

    K: Annotated[Array, "node", "input", "state"]
    resonators: Annotated[Array, "node", "input", "resonator state"]
    sine: Annotated[Array, "node", "input"]
    cosine: Annotated[Array, "node", "input"]
    offset: Annotated[Array, "node", "input"]
    started: Annotated[Array, "node", "input"]
    constant: Annotated[Array, "node", "input"]


class References(NamedTuple):
    """The coefficients of the reference signals that the plant's outputs should follow.

    Each field multiplies the controller state of the same name. For example, `sine` multiplies the
    reference oscillator's sine.
    """

    sine: Annotated[Array, "output"]
    cosine: Annotated[Array, "output"]
    offset: Annotated[Array, "output"]
    started: Annotated[Array, "output"]


class Waveform(NamedTuple):
    """Lookup tables of the feedforward inputs and reference outputs that make a waveform.

    The rows are at evenly spaced phases of one period. The values are for unit amplitude.
    """

    inputs: Annotated[Array, "knot", "input"]
    outputs: Annotated[Array, "knot", "output"]


class Generator(NamedTuple):
    """The constants of a controller that makes the plant track a reference oscillator.

    Besides its tracking gains, the controller has an internal model made of resonators. Each
    resonator acts like an integrator for one harmonic of an output's tracking error.
    """

    gains: TrackingGains
    references: References
    harmonics: Annotated[Array, "resonator"]
    outputs: Annotated[IntArray, "resonator"]  # The output whose error each resonator integrates.
    # Anti-windup: how far the part of an input that is clipped off moves each state in a radian.
    unwinding: Annotated[Array, "input", "resonator state"]
    waveform: Waveform = absent(Waveform)  # It depends on the sample time, so it is not saved.

    @property
    def resonator_labels(self) -> list[str]:
        labels = []
        for harmonic, output in zip(self.harmonics, self.outputs, strict=True):
            suffix = f"_{output}" if len(self.references.sine) > 1 else ""
            labels += [f"harmonic{harmonic:g}_{part}{suffix}" for part in ("re", "im")]
        return labels

    @property
    def state_labels(self) -> list[str]:
        waves = range(np.hstack(self.waveform).shape[1])
        return [*STATES, *self.resonator_labels, *(f"wave{i}" for i in waves)]

    @property
    def used_states(self) -> IntArray:
        """Return the indices of the resonator states that matter.

        Every resonator has two states, but one at zero frequency is a plain integrator and uses
        only the first.
        """
        return np.flatnonzero(np.column_stack([self.harmonics >= 0, self.harmonics > 0]))

    def c_code(self) -> CCode:
        sizes = {
            "nodes": len(self.gains.K),
            "resonators": len(self.harmonics),
            "knots": len(self.waveform.inputs),
            "outputs": len(self.references.sine),
        }
        states = dict.fromkeys(STATES) | {
            "resonators": 2 * len(self.harmonics),
            "wave_inputs": self.waveform.inputs.shape[1],
            "wave_outputs": self.waveform.outputs.shape[1],
        }
        return regulator_code(self._asdict() | {"turn": 2 * np.pi}, sizes, states, C_GENERATOR)


@inlined
def array_states(part: Generator, own: Array) -> tuple[Array, Array, Array]:
    """Return the parts of the controller's state `own` that are arrays, as writable views.

    They are the resonators' states, the waveform's feedforward inputs, and its reference outputs.
    """
    start = len(STATES)
    middle = start + 2 * len(part.harmonics)
    end = middle + part.waveform.inputs.shape[1]
    return own[start:middle], own[middle:end], own[end:]


@inlined
def tracking_demand(part: Generator, span: float, x: Array, own: Array, demand: Array) -> int:
    """Write the tracking controller's command into `demand`, and return the mode.

    The command is the plant's input before saturation. The mode is 0 in the first half of the
    reference oscillator's cycle, and 1 in the second half. `x` is the plant's state, and `own` is
    the controller's state. `span` sets the range of periods for which gains are stored.
    """
    state = own[: len(STATES)].view(GENERATOR_STATE)[0]
    resonators, wave_inputs, _ = array_states(part, own)
    gains = part.gains
    nodes = neighbours(span, len(gains.K), state.gain_period)
    for i in range(len(demand)):
        demand[i] = wave_inputs[i] if len(wave_inputs) else 0.0
        for node, weight in nodes:
            u = dot(gains.K[node, i], x) + dot(gains.resonators[node, i], resonators)
            u += gains.sine[node, i] * state.sine + gains.cosine[node, i] * state.cosine
            u += gains.offset[node, i] * state.offset + gains.started[node, i] * state.started
            demand[i] += weight * (u + gains.constant[node, i])
    return int(state.phase > 0.5)


@inlined
def generate(
    part: Generator,
    schedule: Schedule,
    own: Array,
    setpoints: Setpoints,
    y: Array,
    x: Array,
    u: Array,
    demand: Array,
) -> None:
    """Advance the tracking controller's states `own` by one sample, in place.

    The internal model's resonators integrate the tracking error, and the reference oscillator's
    phase moves on. `u` is the plant's input after saturation, and `demand` is the input before
    saturation.
    """
    state = own[: len(STATES)].view(GENERATOR_STATE)[0]
    resonators, wave_inputs, wave_outputs = array_states(part, own)
    angle = schedule.angle / (1 + state.period)
    for i in range(len(u)):
        for j in range(len(resonators)):
            resonators[j] += angle * part.unwinding[i, j] * (u[i] - demand[i])
    error = 0.0
    for k in range(len(part.harmonics)):
        j = part.outputs[k]
        if k == 0 or j != part.outputs[k - 1]:
            error = regulated_output(schedule.regulated, y, x, u, j)
            error -= _reference(part.references, state, wave_outputs, j)
        real = resonators[2 * k] + angle * error
        imag = resonators[2 * k + 1]
        cosine, sine = _phasor(part.harmonics[k] * angle)
        resonators[2 * k] = cosine * real - sine * imag
        resonators[2 * k + 1] = sine * real + cosine * imag

    follow_setpoints(state, setpoints, angle)
    state.gain_period = state.period
    state.started += SETPOINT_RATE * angle * (1 - state.started)
    state.phase += angle / (2 * np.pi)
    if state.phase >= 1:
        state.phase -= 1
    cosine, sine = _phasor(2 * np.pi * state.phase)
    state.cosine = state.amplitude * cosine
    state.sine = state.amplitude * sine
    _look_up(part.waveform.inputs, state, wave_inputs)
    _look_up(part.waveform.outputs, state, wave_outputs)


@inlined
def _reference(gains: References, state: Any, wave_outputs: Array, j: int) -> float:
    """Return the present value of the reference signal for output `j`."""
    value = gains.sine[j] * state.sine + gains.cosine[j] * state.cosine
    value += gains.offset[j] * state.offset + gains.started[j] * state.started
    return value + wave_outputs[j] if len(wave_outputs) else value


@inlined
def _look_up(table: Array, state: Any, values: Array) -> None:
    """Fill `values` by interpolating a waveform's lookup `table` at the present phase.

    The result is scaled by the present amplitude. `state` holds both the phase and the amplitude.
    """
    count = len(table)
    place = clipped(state.phase * count, 0.0, float(count))
    knot = min(int(place), count - 1)
    for i in range(len(values)):
        below = table[knot, i]
        above = table[(knot + 1) % count, i]
        values[i] = state.amplitude * (below + (place - knot) * (above - below))


@inlined
def _phasor(angle: float) -> tuple[float, float]:
    """Return the cosine and the sine of `angle`, without using a maths library.

    `angle` must be at most 2π. Taylor series give the cosine and sine of ``angle / 8``. The
    double-angle formulas are then applied three times.
    """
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


C_GENERATOR = """\
/* Finds the input before any limit, and returns the half of the cycle as the mode. */
static inline int ${name}_demand(const ${name}_state *state, const $real *x, $real *demand)
{
    const ${name}_regulator *const own = &state->regulator;
    int nodes[2];
    $real weights[2];
    ${name}_neighbours(state, nodes, weights);
    for (int i = 0; i < $inputs; ++i) {
#if ${name}_KNOTS
        demand[i] = own->wave_inputs[i];
#else
        demand[i] = 0;
#endif
        for (int k = 0; k < 2; ++k) {
            const int node = nodes[k];
            $real u = ${name}_dot(${name}_gains.k[node][i], x, $states);
#if ${name}_RESONATORS
            u += ${name}_dot(
                ${name}_gains.resonators[node][i], own->resonators, 2 * ${name}_RESONATORS);
#endif
            u += ${name}_gains.sine[node][i] * own->sine
                + ${name}_gains.cosine[node][i] * own->cosine;
            u += ${name}_gains.offset[node][i] * own->offset
                + ${name}_gains.started[node][i] * own->started;
            demand[i] += weights[k] * (u + ${name}_gains.constant[node][i]);
        }
    }
    return 2 * own->phase > 1;
}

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

/* The value that output j should have now. */
static inline $real ${name}_reference(const ${name}_regulator *own, int j)
{
    $real value =
        ${name}_references.sine[j] * own->sine + ${name}_references.cosine[j] * own->cosine;
    value +=
        ${name}_references.offset[j] * own->offset + ${name}_references.started[j] * own->started;
#if ${name}_KNOTS
    value += own->wave_outputs[j];
#endif
    return value;
}

#if ${name}_KNOTS
/* Reads the waveform at the present phase and amplitude. */
static inline void ${name}_look_up(${name}_regulator *own)
{
    const $real place = ${name}_clip(own->phase * ${name}_KNOTS, 0, ${name}_KNOTS);
    const int knot = place < ${name}_KNOTS ? (int)place : ${name}_KNOTS - 1;
    const int next = (knot + 1) % ${name}_KNOTS;
    for (int i = 0; i < $inputs; ++i) {
        const $real below = ${name}_waveform.inputs[knot][i];
        const $real above = ${name}_waveform.inputs[next][i];
        own->wave_inputs[i] = own->amplitude * (below + (place - ($real)knot) * (above - below));
    }
    for (int j = 0; j < ${name}_OUTPUTS; ++j) {
        const $real below = ${name}_waveform.outputs[knot][j];
        const $real above = ${name}_waveform.outputs[next][j];
        own->wave_outputs[j] = own->amplitude * (below + (place - ($real)knot) * (above - below));
    }
}
#endif

/* Integrates the tracking error in each resonator, and moves the generator on. */
static inline void ${name}_regulate(${name}_state *state, const $real *y, const $real *x)
{
    ${name}_regulator *const own = &state->regulator;
    const $real angle = ${name}_angle / (1 + own->period);
    $real cosine, sine;
#if ${name}_RESONATORS
    $real demand[$inputs], error = 0;
    ${name}_demand(state, x, demand);
    for (int i = 0; i < $inputs; ++i) {
        const $real excess = state->u[i] - demand[i];
        if (!${name}_finite(excess)) continue;
        for (int j = 0; j < 2 * ${name}_RESONATORS; ++j) {
            own->resonators[j] += angle * ${name}_unwinding[i][j] * excess;
        }
    }
    for (int k = 0; k < ${name}_RESONATORS; ++k) {
        const int j = ${name}_outputs[k];
        if (k == 0 || j != ${name}_outputs[k - 1]) {
            error = ${name}_output(state, y, x, j) - ${name}_reference(own, j);
            if (!${name}_finite(error)) error = 0;
        }
        const $real real = own->resonators[2 * k] + angle * error;
        const $real imag = own->resonators[2 * k + 1];
        ${name}_phasor(${name}_harmonics[k] * angle, &cosine, &sine);
        own->resonators[2 * k] = cosine * real - sine * imag;
        own->resonators[2 * k + 1] = sine * real + cosine * imag;
    }
#else
    (void)y;
    (void)x;
#endif

    ${name}_follow(state, angle);
    own->gain_period = own->period;
    own->started += ${name}_rate * angle * (1 - own->started);
    own->phase += angle / ${name}_turn;
    if (own->phase >= 1) own->phase -= 1;
    ${name}_phasor(${name}_turn * own->phase, &cosine, &sine);
    own->cosine = own->amplitude * cosine;
    own->sine = own->amplitude * sine;
#if ${name}_KNOTS
    ${name}_look_up(own);
#endif
}

"""
