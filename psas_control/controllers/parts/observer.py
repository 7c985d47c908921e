"""The observer as a part of a controller: in continuous time, sampled, and in C."""

from typing import Annotated, NamedTuple

import numpy as np

from psas_control.base.arrays import Array
from psas_control.controllers.parts.part import CCode, Dynamics, dot
from psas_control.engine.jit import inlined


class Observer(NamedTuple):
    """The matrices of a state observer.

    The estimate e begins at `start`, and obeys
    ``e' = A e + B u + drift + L (y - C e - D u - level)``. Here u is the plant's input and y is the
    measurement.
    """

    A: Annotated[Array, "state", "state"]
    B: Annotated[Array, "state", "input"]
    C: Annotated[Array, "measurement", "state"]
    D: Annotated[Array, "measurement", "input"]
    L: Annotated[Array, "state", "measurement"]
    drift: Annotated[Array, "state"]
    level: Annotated[Array, "measurement"]
    start: Annotated[Array, "state"]

    def dynamics(self) -> Dynamics:
        constant = (self.drift - self.L @ self.level)[None]
        return Dynamics(self.A - self.L @ self.C, self.L, self.B - self.L @ self.D, constant)


class SampledObserver(Observer):
    """A discrete-time observer that computes the estimate's change, not its next value.

    So its `A` is the transition matrix minus the identity. With fast sampling the transition matrix
    is close to the identity, and storing it in single precision would lose accuracy.
    """

    def dynamics(self) -> Dynamics:
        return Observer(np.eye(len(self.A)) + self.A, *self[1:]).dynamics()

    def c_code(self) -> CCode:
        return CCode(
            constants={"observer": self},
            words={
                "kind": "output",
                "read": "state->estimate",
                "result": "used ? mode : -1",
                "failure": "Returns -1 if a measurement is not finite, which is then\n"
                " * skipped, or if the estimate lies in no region, when the last u is repeated.",
            },
            fields="    $real estimate[$states]; /* The plant's state at the next step. */\n",
            reset=C_RESET,
            functions=C_OBSERVE,
            before_command=C_SEEN,
            after_command="    const int used = ${name}_observe(state, measurement, seen);\n",
        )


@inlined
def observe(
    part: SampledObserver, y: Array, seen: Array, u: Array, estimate: Array, change: Array
) -> None:
    """Advance the observer's `estimate` by one sample, in place.

    `u` is the plant's input during the coming sample. `seen` is the input that was acting when `y`
    was measured. `change` is scratch space.
    """
    for i in range(len(estimate)):
        change[i] = dot(part.A[i], estimate) + dot(part.B[i], u) + part.drift[i]
    for j in range(len(part.C)):
        innovation = y[j] - dot(part.C[j], estimate) - dot(part.D[j], seen) - part.level[j]
        for i in range(len(estimate)):
            change[i] += part.L[i, j] * innovation
    for i in range(len(estimate)):
        estimate[i] += change[i]


C_RESET = """\
    for (int i = 0; i < $states; ++i) state->estimate[i] = ${name}_observer.start[i];
"""

C_SEEN = """\
    $real seen[$inputs];
    for (int i = 0; i < $inputs; ++i) seen[i] = state->u[i];
"""

C_OBSERVE = """\
/* estimate += a estimate + b u + drift + l (y - c estimate - d seen - level), where `seen` is the
 * input under which y was measured. Returns whether every measurement was used. */
static inline int ${name}_observe(${name}_state *state, const $real *y, const $real *seen)
{
    $real *const estimate = state->estimate;
    $real change[$states];
    int used = 1;
    for (int i = 0; i < $states; ++i) {
        change[i] = ${name}_dot(${name}_observer.a[i], estimate, $states)
            + ${name}_dot(${name}_observer.b[i], state->u, $inputs) + ${name}_observer.drift[i];
    }
    for (int j = 0; j < $measurements; ++j) {
        const $real innovation = y[j] - ${name}_dot(${name}_observer.c[j], estimate, $states)
            - ${name}_dot(${name}_observer.d[j], seen, $inputs) - ${name}_observer.level[j];
        if (${name}_finite(innovation)) {
            for (int i = 0; i < $states; ++i) change[i] += ${name}_observer.l[i][j] * innovation;
        } else {
            used = 0;
        }
    }
    for (int i = 0; i < $states; ++i) estimate[i] += change[i];
    return used;
}

"""
