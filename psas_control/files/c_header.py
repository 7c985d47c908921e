"""Writing a digital controller as one C99 header."""

from typing import Literal

from numpy.typing import ArrayLike

from psas_control.controllers.c.header import header_text
from psas_control.controllers.c.text import REALS, as_identifier, identifier_like
from psas_control.controllers.controller import Controller, as_digital, law_of
from psas_control.files.atomic import PathLike, as_path, write_atomically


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

    Declare a variable of type ``NAME_state``, and call ``NAME_init(&state)`` once. Then call
    ``NAME_step(&state, measurement, u)`` every `dt`. Each step computes the same input u as
    `sampled_response`, and returns the mode. The header for a regulated controller also defines
    ``NAME_set(&state, period, amplitude, offset)``.

    Parameters
    ----------
    controller : SwitchingController, ObserverController or RegulatedController
        The controller to export. A `Design` may be given in place of its controller.
    path : str or path
    dt : float
        The time between samples.
    name : str, optional
        The prefix of every identifier in the header. By default it is made from the file's name.
    precision : "double" or "float", optional
    input_limit : array_like, optional
        The saturation limit of the plant's input. A limit is a maximum magnitude or a pair
        (lower, upper). Give one limit for all inputs, or one limit for each input. If the
        controller has an observer, the observer receives the saturated input.

    See Also
    --------
    sampled_response : Simulate this controller first.
    save : Keep the design itself.

    Notes
    -----
    `name` must start with a letter, and may contain letters, digits and underscores. It may have at
    most 40 characters, and must not be a keyword.

    With ``precision="float"``, a constant that overflows or underflows raises an error. However, if
    an underflowing constant is negligible compared with the rest of its array, it becomes 0 with a
    warning.

    References
    ----------
    The manual: ``docs/getting-started.md`` and ``docs/digital.md``.

    Examples
    --------
    >>> plant = ct.ss([[0, 1], [-4, -0.4]], [[0], [1]], [[1, 0]], 0)
    >>> design = psas.synthesize(plant, period=2, amplitude=0.5, dt=0.02)
    >>> psas.export_c(design, "swing.h", dt=0.02, precision="float", input_limit=5)
    """
    controller, dt = as_digital(controller, dt)
    path = as_path(path)
    name = identifier_like(path.stem) if name is None else as_identifier(name)
    if precision not in list(REALS):
        raise ValueError(f'precision must be "double" or "float", received {precision!r}')
    text = header_text(controller, law_of(controller, dt, input_limit), dt, name, precision)
    write_atomically(path, text.encode("ascii"))
