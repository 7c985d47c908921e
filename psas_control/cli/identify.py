"""``psas identify``: fit an oscillator to a recording."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from psas_control.base.errors import PsasError
from psas_control.cli.common import EXISTING_FILE, FILE, check_targets, echo, picture_bytes
from psas_control.files.atomic import write_atomically

if TYPE_CHECKING:
    from psas_control.identification.fit import Fit

_SEPARATOR_NAMES = {"tab": "\t", r"\t": "\t", "space": " "}
# A keyword argument in one of the library's messages, and the character after its equals sign.
_KEYWORD = re.compile(
    r"\b(dt|time|channels|separator|decimal|encoding|time_format|sheet|modes|method)=(\S?)"
)


@click.command()
@click.argument("file", type=EXISTING_FILE)
@click.option("--time", metavar="COLUMN", help="The time column: a name, or a position from 0.")
@click.option(
    "--channels",
    "--channel",
    metavar="COLUMNS",
    multiple=True,
    help="The columns to fit, separated by commas or with the option repeated. Default: all.",
)
@click.option("--dt", type=float, help="The sampling interval; replaces any time column.")
@click.option("--modes", default="2", metavar="N|auto", show_default=True, help="How many modes.")
@click.option(
    "--method",
    type=click.Choice(["arcs", "points"]),
    default="arcs",
    show_default=True,
    help="Least squares, or through four points of a two-channel cycle.",
)
@click.option("--period", type=float, help="Of several rhythms, fit the one near this period.")
@click.option("--separator", metavar="CHAR", help="Between cells; also 'tab' or 'space'.")
@click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark.")
@click.option("--encoding", metavar="NAME", help="The text encoding, such as cp1251.")
@click.option("--time-format", metavar="FORMAT", help="Of dates, such as '%d/%m/%Y %H:%M'.")
@click.option("--sheet", metavar="NAME", help="The sheet of a workbook.")
@click.option("--plot", type=FILE, help="Draw data, model and residual to this PNG, PDF or SVG.")
@click.option("--save", type=FILE, help="Write the fit to this JSON file.")
@click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
def identify(
    file: Path,
    modes: str,
    method: str,
    period: float | None,
    plot: Path | None,
    save: Path | None,
    as_json: bool,
    **reading: Any,
) -> None:
    """Fit an oscillator to a recording: text, a workbook, WAV, MAT or npy."""
    if modes != "auto" and not modes.isdecimal():
        raise click.BadParameter(f"give a number or auto, not {modes!r}", param_hint="--modes")
    check_targets(file, plot=plot, save=save)
    import psas_control as psas
    from psas_control.files.json_file import json_text

    count: Any = modes if modes == "auto" else int(modes)
    with _naming_options():
        recording = psas.read_recording(file, **_reader_options(**reading))
        fit = psas.identify(recording, modes=count, method=method, period=period)  # type: ignore[arg-type]
    if save:
        psas.save(fit, save)
    if plot:
        write_atomically(plot, picture_bytes(fit.plot(), plot))
    echo(json_text(_summary(fit)) if as_json else f"{fit}\n\n{fit.system}")


def _reader_options(
    time: str | None, channels: tuple[str, ...], separator: str | None, **rest: Any
) -> dict[str, Any]:
    """Return the command's options as keyword arguments for `read_recording`."""

    def column(text: str) -> str | int:
        return int(text) if text.strip().isdecimal() else text

    # Repeating the option keeps a name with a comma whole.
    names = channels[0].split(",") if len(channels) == 1 else channels
    return rest | {
        "time": None if time is None else column(time),
        "channels": [column(name) for name in names] or None,
        "separator": _SEPARATOR_NAMES.get(separator or "", separator),
    }


@contextmanager
def _naming_options() -> Iterator[None]:
    """Reword errors and warnings in this context so that they name command-line options.

    For example, ``dt=`` becomes ``--dt``.
    """

    def reworded(message: object) -> str:
        return _KEYWORD.sub(_as_option, str(message))

    show = warnings.showwarning
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *rest, **more: show(reworded(message), *rest, **more)
        try:
            yield
        except (PsasError, ValueError, TypeError) as error:
            raise click.ClickException(reworded(error)) from None


def _as_option(keyword: re.Match[str]) -> str:
    """Rewrite a Python keyword argument as a command-line option.

    For example, ``decimal=','`` becomes ``--decimal ','``.
    """
    name, following = keyword.groups()
    space = " " if following == "'" else ""
    return f"--{name.replace('_', '-')}{space}{following}"


def _summary(fit: Fit) -> dict[str, Any]:
    """Return the dict that --json prints for a fit."""
    from psas_control.files.saved.codec import encode_system

    rows = zip(
        fit.mean_cycle.labels, fit.errors, fit.scatter, fit.drift, fit.oscillates, strict=True
    )
    return {
        "kind": "fit",
        "period": fit.period,
        "period_spread": None if math.isnan(fit.period_spread) else fit.period_spread,
        "time_unit": fit.mean_cycle.time_unit,
        "cycles_used": fit.cycles_used,
        "modes": len(fit.system.modes),
        "method": fit.method,
        "nrmse": fit.nrmse,
        "channels": [
            dict(zip(("name", "error", "scatter", "drift", "oscillates"), row, strict=True))
            for row in rows
        ],
        "globally_stable": fit.certificate.globally_stable,
        "multiplier": float(abs(fit.cycle.multipliers[0])),
        "transient_fitted": fit.transient_fitted,
        "warnings": list(fit.warnings),
        "system": encode_system(fit.system),
    }
