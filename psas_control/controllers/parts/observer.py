"""The observer as a part of a controller: in continuous time, sampled, and in C."""

from __future__ import annotations

from dataclasses import dataclass
from string import Template
from typing import NamedTuple

import numpy as np

from psas_control.base.arrays import Array, StaysFrozen
from psas_control.base.exponential import Hold
from psas_control.controllers.parts.observer_poles import sampled_gain
from psas_control.controllers.parts.part import CCode, Dynamics, as_table, dot
from psas_control.engine.jit import inlined


@dataclass(frozen=True, eq=False)
class Observer(StaysFrozen):
    """The estimate obeys ``e' = A e + B u + drift + L (y - C e - D u - level)``, from `start`."""

    A: Array
    B: Array
    C: Array
    D: Array
    L: Array
    drift: Array
    level: Array
    start: Array

    def dynamics(self) -> Dynamics:
        constant = (self.drift - self.L @ self.level)[None]
        return Dynamics(self.A - self.L @ self.C, self.L, self.B - self.L @ self.D, constant)

    def sampled(self, dt: float) -> SampledObserver:
        """Return constants that are exact for a held input."""
        transition, forced = Hold(self.A, np.column_stack([self.B, self.drift])).matrices(dt)
        change = transition - np.eye(len(self.A))
        gain = sampled_gain(self.A, self.C, self.L, dt)
        tables = change, forced[:, :-1], self.C, self.D, gain, forced[:, -1], self.level, self.start
        return SampledObserver(*map(as_table, tables))


class SampledObserver(NamedTuple):
    """``e += A e + B u + drift + L (y - C e - D u - level)`` in each sample.

    Summing increments keeps the digits that a transition near the identity would lose in float.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    L: Array
    drift: Array
    level: Array
    start: Array

    def dynamics(self) -> Dynamics:
        return Observer(np.eye(len(self.A)) + self.A, *self[1:]).dynamics()

    def c_code(self) -> CCode:
        tables = dict(zip(("a", "b", "c", "d", "correction"), self, strict=False))
        start = "0"
        terms = {"drift": "", "level": ""}
        if is_shifted := bool(self.drift.any() or self.level.any() or self.start.any()):
            tables |= {"drift": self.drift, "level": self.level}
            start = "start[i]"
            terms = {"drift": " + drift[i]", "level": " - level[j]"}
        return CCode(
            tables=tables,
            fields="    $real estimate[$states]; /* The plant's state at the next step. */\n",
            reset=f"    for (int i = 0; i < $states; ++i) state->estimate[i] = {start};\n",
            reset_tables={"start": self.start} if is_shifted else {},
            functions=Template(C_OBSERVE).safe_substitute(terms),
            before_command="    $real seen[$inputs];\n"
            "    for (int i = 0; i < $inputs; ++i) seen[i] = state->u[i];\n",
            after_command="    const int used = ${name}_observe(state, measurement, seen);\n",
            words={
                "kind": "output",
                "read": "state->estimate",
                "result": "used ? mode : -1",
                "failure": "Returns -1 if a measurement is not finite, which is then\n"
                " * skipped, or if the estimate lies in no region, when the last u is repeated.",
            },
        )


NO_OBSERVER = SampledObserver(*np.zeros((5, 0, 0)), *np.zeros((3, 0)))


@inlined
def observe(part: SampledObserver, y: Array, e: Array, seen: Array, u: Array, ahead: Array) -> None:
    for i in range(len(part.A)):
        ahead[i] = dot(part.A[i], e) + dot(part.B[i], u) + part.drift[i]
    for j in range(len(part.C)):
        innovation = y[j] - dot(part.C[j], e) - dot(part.D[j], seen) - part.level[j]
        for i in range(len(part.A)):
            ahead[i] += part.L[i, j] * innovation
    for i in range(len(part.A)):
        ahead[i] += e[i]


C_OBSERVE = """\
/* estimate += a estimate + b u + correction (y - c estimate - d seen), where `seen` is the
 * input under which y was measured. Returns whether every measurement was used. */
static inline int ${name}_observe(${name}_state *state, const $real *y, const $real *seen)
{
$tables
    $real *const estimate = state->estimate;
    $real change[$states];
    int used = 1;
    for (int i = 0; i < $states; ++i) {
        change[i] = ${name}_dot(a[i], estimate, $states)
            + ${name}_dot(b[i], state->u, $inputs)$drift;
    }
    for (int j = 0; j < $measurements; ++j) {
        const $real innovation =
            y[j] - ${name}_dot(c[j], estimate, $states) - ${name}_dot(d[j], seen, $inputs)$level;
        if (${name}_finite(innovation)) {
            for (int i = 0; i < $states; ++i) change[i] += correction[i][j] * innovation;
        } else {
            used = 0;
        }
    }
    for (int i = 0; i < $states; ++i) estimate[i] += change[i];
    return used;
}

"""
