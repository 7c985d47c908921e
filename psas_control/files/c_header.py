"""A digital controller as one C99 header. Its statements follow controllers/parts/law.py."""

import hashlib
import math
import textwrap
from collections.abc import Iterator
from string import Template
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from psas_control import __version__
from psas_control.base.arrays import Array
from psas_control.base.errors import warn
from psas_control.controllers.c import templates
from psas_control.controllers.c.text import (
    REALS,
    as_identifier,
    comment_text,
    identifier_like,
    initializer,
    literal,
    rounded,
)
from psas_control.controllers.controller import Controller, as_controller, law_of
from psas_control.controllers.discrete import LARGEST, as_sample_time
from psas_control.controllers.parts.law import Feedback, Law
from psas_control.files.atomic import PathLike, as_path, write_atomically

# The places in the header to which each part of a controller adds.
ADDED = ("fields", "reset", "functions", "before_command", "after_command")


def export_c(
    controller: Controller,
    path: PathLike,
    *,
    dt: float,
    name: str | None = None,
    precision: Literal["double", "float"] = "double",
    input_limit: ArrayLike | None = None,
) -> None:
    """Write the digital controller as a C99 header that includes nothing and uses no heap.

    Call ``NAME_init(&state)`` once on a ``NAME_state``, then ``NAME_step(&state, measurement, u)``
    every `dt`. It computes what `sampled_response` does, and returns the mode. A regulated
    controller also has ``NAME_set(&state, period, amplitude, offset)``.

    Parameters
    ----------
    controller : SwitchingController, ObserverController or RegulatedController
        Or a `Design` that has one.
    path : str or path
    dt : float
        The time between samples.
    name : str, optional
        The prefix of every identifier in the header. By default it is made from the file's name.
    precision : "double" or "float", optional
    input_limit : array_like, optional
        The greatest magnitude of the plant's input: one number, or one for each input; or a
        pair (lower, upper), for all inputs or for each. An observer is told the limited input.

    See Also
    --------
    sampled_response : Simulate this controller first.
    save : Keep the design itself.

    Notes
    -----
    A name is a letter followed by letters, digits or underscores, at most 40 in all, and is no
    keyword. In float, a constant that overflows is refused. So is one that underflows, unless it is
    negligible beside the rest of its table. It then becomes 0, with a warning.

    References
    ----------
    The manual: ``docs/getting-started.md`` and ``docs/digital.md``.

    Examples
    --------
    >>> plant = ct.ss([[0, 1], [-4, -0.4]], [[0], [1]], [[1, 0]], 0)
    >>> design = psas.synthesize(plant, period=2, amplitude=0.5, dt=0.02)
    >>> psas.export_c(design, "swing.h", dt=0.02, precision="float", input_limit=5)
    """
    designed_dt = getattr(getattr(controller, "specification", None), "dt", None)
    controller = as_controller(controller)
    path = as_path(path)
    dt = as_sample_time(dt)
    name = identifier_like(path.stem) if name is None else as_identifier(name)
    if precision not in list(REALS):
        raise ValueError(f'precision must be "double" or "float", received {precision!r}')
    if designed_dt is not None and not math.isclose(dt, designed_dt, rel_tol=1e-6):
        warn(
            f"the gains are corrected for dt = {designed_dt:g}, so at dt = {dt:g} the loop will "
            "miss its specification; synthesize again with this dt"
        )
    text = _header(controller, law_of(controller, dt, input_limit), dt, name, precision)
    write_atomically(path, text.encode("ascii"))


def _header(controller: Controller, law: Law, dt: float, name: str, real: str) -> str:
    gains = law.feedback
    codes = [part.c_code() for part in law.parts]
    limits = list(_limits(gains, real))
    words: dict[str, Any] = {
        "name": name,
        "real": real,
        "version": __version__,
        "dt": literal(rounded(dt, real, "dt")),
        "largest": literal(np.finfo(REALS[real]).max),
        "modes": len(gains.K),
        "states": gains.K.shape[2],
        "inputs": controller.noutputs,
        "measurements": controller.ninputs,
        "signals": _signals(controller, len(law.observer.A)),
        "limits": "".join(f"    if ({u} {side} {end}) {u} = {end};\n" for u, side, end in limits),
        "is_saturated": " || ".join(f"state->{u} {side}= {end}" for u, side, end in limits) or "0",
        **templates.STATE_FEEDBACK,
        **dict.fromkeys(("shared", *ADDED), ""),
    }
    for code in codes:
        words |= code.words
    if words["feedback"] is templates.FEEDBACK:
        words["gains"] = _tables(real, gain=gains.K, bias=gains.d)
        words["choice"] = Template(_choice(gains, real)).substitute(words)
    words["feedback"] = Template(words["feedback"]).substitute(words)
    for code in codes:
        tables = _tables(
            real, **{name + "_" + k if code.is_shared else k: v for k, v in code.tables.items()}
        )
        words["shared"] += textwrap.dedent(tables) + "\n\n" if code.is_shared else ""
        words["reset"] += _tables(real, **code.reset_tables) + "\n" if code.reset_tables else ""
        for key in ADDED:
            words[key] += Template(getattr(code, key)).substitute(words, tables=tables)
    body = Template(templates.BODY).substitute(words)
    # Two different headers of one name then clash aloud, where a plain guard would drop one.
    digest = hashlib.sha256(body.encode()).hexdigest()[:8].upper()
    return Template(templates.FILE).substitute(words, body=body, guard=f"{name}_H{digest}")


def _signals(controller: Controller, nestimates: int) -> str:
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


def _choice(gains: Feedback, real: str) -> str:
    if not len(gains.normal):
        faces = np.array(gains.faces)
        # C has no empty arrays, and a single region may have no faces.
        H, h = (
            (gains.H, gains.h) if len(gains.h) else (np.zeros((1, gains.K.shape[2])), np.zeros(1))
        )
        first = f"    static const int first[{len(faces)}] = {initializer(faces, '    ')};"
        return f"{_tables(real, normal=H, bound=h)}\n{first}\n{templates.REGIONS}"
    low, offset, high = gains.thresholds
    if low == high:
        return f"{_tables(real, normal=gains.normal, offset=offset)}\n{templates.SURFACE}"
    tables = _tables(real, normal=gains.normal, low=low, offset=offset, high=high)
    return f"{tables}\n{templates.HYSTERESIS}"


def _tables(real: str, **tables: Array) -> str:
    lines = []
    for name, table in tables.items():
        # The largest number stands for no limit, in either precision.
        table = np.where(
            np.abs(table) == LARGEST, np.sign(table) * np.finfo(REALS[real]).max, table
        )
        values = rounded(table, real, f"the header's table {name!r}")
        sizes = "".join(f"[{size}]" for size in values.shape)
        lines.append(f"    static const {real} {name}{sizes} = {initializer(values, '    ')};")
    return "\n".join(lines)


def _limits(gains: Feedback, real: str) -> Iterator[tuple[str, str, str]]:
    """Yield each limited input, the side that is beyond its limit, and that limit."""
    for index, (lower, upper) in enumerate(zip(gains.lower, gains.upper, strict=True)):
        for beyond, limit, inward in [("<", lower, np.inf), (">", upper, -np.inf)]:
            if abs(limit) < LARGEST:
                value = rounded(limit, real, "input_limit")[()]
                if float(value) > limit if inward < 0 else float(value) < limit:
                    value = np.nextafter(value, REALS[real](inward))
                yield f"u[{index}]", beyond, literal(value)
