"""Printing, drawing, saving and exporting a result, for ``psas synthesize`` and ``psas show``."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from psas_control.cli.common import FILE, Numbers, check_targets, echo, picture_bytes
from psas_control.files.atomic import write_atomically

if TYPE_CHECKING:
    import control as ct


def delivery_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Decorate a click command with the options for plotting, C export and JSON output.

    `deliver` acts on these options. It also uses --dt and --save, which are not added here.
    """
    options = [
        click.option("--plot", type=FILE, help="Draw the result to this PNG, PDF or SVG file."),
        click.option("--export-c", type=FILE, help="Write the controller to this C header."),
        click.option(
            "--c-name",
            metavar="NAME",
            help="The header's prefix. Default: the file's name.",
        ),
        click.option("--float", "in_float", is_flag=True, help="Make the header single precision."),
        click.option("--input-limit", type=Numbers(), help="Make the header limit the input."),
        click.option("--json", "as_json", is_flag=True, help="Print the result as JSON."),
    ]
    for option in reversed(options):
        command = option(command)
    return command


def check_delivery(sources: list[Path | None], options: dict[str, Any]) -> None:
    """Raise UsageError if the output options are invalid.

    Every output file must be usable. --c-name, --float and --input-limit require --export-c.
    """
    check_targets(*sources, **{key: options.get(key) for key in ("plot", "save", "export_c")})
    has_header_option = (
        options["c_name"] is not None or options["input_limit"] is not None or options["in_float"]
    )
    if has_header_option and options["export_c"] is None:
        raise click.UsageError("--c-name, --float and --input-limit need --export-c FILE")


def deliver(
    result: Any,
    *,
    dt: float | None,
    plot: Path | None,
    export_c: Path | None,
    c_name: str | None,
    in_float: bool,
    input_limit: Any,
    as_json: bool,
    save: Path | None = None,
) -> None:
    """Export, save and draw a result as the options ask, and then print it.

    Printing comes last, so that nothing is printed if an earlier step fails.
    """
    import psas_control as psas
    from psas_control.cli.summary import summary_json, summary_text

    text = summary_json(result) if as_json else summary_text(result)
    picture = None if plot is None else picture_bytes(_plot_of(result), plot)
    if export_c is not None:
        controller = getattr(result, "controller", result)
        if not hasattr(controller, "sample"):
            raise click.UsageError("--export-c needs a design or a controller, which has gains")
        if dt is None:
            raise click.UsageError("--export-c needs the sampling time; give --dt")
        precision: Any = "float" if in_float else "double"
        psas.export_c(
            result, export_c, dt=dt, name=c_name, precision=precision, input_limit=input_limit
        )
    if save is not None:
        psas.save(result, save)
    if plot is not None and picture is not None:
        write_atomically(plot, picture)
    echo(text)


def _plot_of(result: Any) -> ct.ControlPlot:
    """Return a phase portrait if `result` is a system. Otherwise return ``result.plot()``."""
    import psas_control as psas

    if isinstance(result, psas.SwitchingSystem | psas.HybridSystem):
        return psas.phase_portrait_plot(result)
    if not hasattr(result, "plot"):
        raise click.UsageError("--plot needs a design, a fit or a system")
    return result.plot()
