"""The text of a C header: a frame that follows `parts.law.step`, filled in by each part."""

import hashlib
from collections.abc import Iterator
from string import Template
from typing import Any

import numpy as np

from psas_control import __version__
from psas_control.controllers.c.text import REALS, comment_text, declaration, literal, rounded
from psas_control.controllers.controller import Controller
from psas_control.controllers.discrete import LARGEST
from psas_control.controllers.parts.law import Law

# The places in BODY to which each part adds the text of that name in its `CCode`.
PLACES = ("definitions", "fields", "reset", "functions", "before_command", "after_command")


def header_text(controller: Controller, law: Law, dt: float, name: str, real: str) -> str:
    """Return the text of a C header that implements the digital controller.

    `law` holds the controller's constants for the sample time `dt`. The header's identifiers begin
    with `name`, and `real` is the C type of its numbers, "double" or "float".
    """
    codes = [part.c_code() for part in law.parts]
    limits = list(_limits(law, real))
    nestimates = len(law.observer.A)
    words: dict[str, Any] = {
        "name": name,
        "real": real,
        "version": __version__,
        "dt": literal(rounded(dt, real, "dt")),
        "largest": literal(np.finfo(REALS[real]).max),
        "states": nestimates or controller.ninputs,
        "inputs": controller.noutputs,
        "measurements": controller.ninputs,
        "signals": _signals(controller, nestimates),
        "limits": "".join(f"    if ({u} {side} {end}) {u} = {end};\n" for u, side, end in limits),
        "is_saturated": " || ".join(f"state->{u} {side}= {end}" for u, side, end in limits) or "0",
        "constants": "",
        # An observer replaces these four.
        "kind": "state",
        "read": "measurement",
        "result": "mode",
        "failure": "If the measurement is not finite or lies in no region,\n"
        " * repeats the last u and returns -1.",
    }
    for code in codes:
        words |= code.words
        for key, value in code.constants.items():
            words["constants"] += declaration(f"{name}_{key}", value, real)
    pieces = {place: "".join(getattr(code, place) for code in codes) for place in PLACES}
    body = Template(Template(BODY).safe_substitute(pieces)).substitute(words)
    # Two different headers of one name then fail to compile, where a plain guard would drop one.
    digest = hashlib.sha256(body.encode()).hexdigest()[:8].upper()
    return Template(FILE).substitute(words, body=body, guard=f"{name}_H{digest}")


def _signals(controller: Controller, nestimates: int) -> str:
    """Return the C comment lines that list the signal held in each entry of the header's arrays."""
    groups = {
        "measurement": controller.input_labels,
        "u": controller.output_labels,
        "state.estimate": controller.state_labels[:nestimates],
    }
    return "\n".join(
        f" *     {f'{array}[{index}]':20} {comment_text(label)}"
        for array, labels in groups.items()
        for index, label in enumerate(labels)
    )


def _limits(law: Law, real: str) -> Iterator[tuple[str, str, str]]:
    """Yield three pieces of C source for each finite limit on a plant input.

    The pieces are the input's name, a comparison operator and the limit's value. The comparison is
    true when the input is beyond the limit. An example is ``("u[0]", ">", "2.5")``.
    """
    for index, (lower, upper) in enumerate(zip(law.lower, law.upper, strict=True)):
        for beyond, limit, inward in [("<", lower, 1), (">", upper, -1)]:
            if abs(limit) < LARGEST:
                value = rounded(limit, real, "input_limit")[()]
                # Rounding to float must not widen the limit.
                if inward * float(value) < inward * limit:
                    value = np.nextafter(value, REALS[real](inward * np.inf))
                yield f"u[{index}]", beyond, literal(value)


FILE = """\
/* $name: switching $kind feedback, written by psas-control $version. C99, no heap.
 *
 *     ${name}_state state;
 *     ${name}_init(&state);
 *
 * Then every ${name}_DT: measure, call the step, apply u and hold it.
 *
 *     ${name}_step(&state, measurement, u);
 *
$signals
 */
#ifndef $guard
#define $guard

$body
#endif
"""

BODY = """\
#define ${name}_DT $dt
#define ${name}_MEASUREMENTS $measurements
#define ${name}_INPUTS $inputs

typedef $real ${name}_real;

${definitions}typedef struct {
    int mode; /* The last mode, or -1 before the first. */
    $real u[$inputs]; /* The last command. */
$fields} ${name}_state;

${constants}static inline void ${name}_init(${name}_state *state)
{
    state->mode = -1;
    for (int i = 0; i < $inputs; ++i) state->u[i] = 0;
$reset}

static inline $real ${name}_dot(const $real *row, const $real *x, int size)
{
    $real total = 0;
    for (int j = 0; j < size; ++j) total += row[j] * x[j];
    return total;
}

/* Options such as -ffast-math let the compiler remove this test. */
static inline int ${name}_finite($real value)
{
    return value >= -$largest && value <= $largest;
}

$functions/* Sets state->u within its limits, and returns the mode; or -1, and changes nothing. */
static inline int ${name}_command(${name}_state *state, const $real *x)
{
    $real u[$inputs];
    const int mode = ${name}_demand(state, x, u);
    if (mode < 0) return -1;
    for (int i = 0; i < $inputs; ++i) {
        if (!${name}_finite(u[i])) return -1;
    }
$limits    for (int i = 0; i < $inputs; ++i) state->u[i] = u[i];
    state->mode = mode;
    return mode;
}

/* Sets u and returns the mode. $failure */
static inline int ${name}_step(${name}_state *state, const $real *measurement, $real *u)
{
$before_command    const int mode = ${name}_command(state, $read);
$after_command    for (int i = 0; i < $inputs; ++i) u[i] = state->u[i];
    return $result;
}
"""
