"""What the commands that design, show and simulate share: options, files and output."""

from __future__ import annotations

import cmath
import io
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

FILE = click.Path(dir_okay=False, path_type=Path)
EXISTING_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
PICTURES = (".png", ".pdf", ".svg")


class Numbers(click.ParamType):
    """Numbers between commas or spaces, also in brackets as MATLAB and Python print them."""

    name = "numbers"

    def __init__(self, kind: type = float) -> None:
        self.kind = kind

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        text = value.replace("−", "-").strip().strip("[]()").strip()
        if re.search(r"\d,\d", text) and re.search(r"[\d.]\s+[-+\d.]|;", text):
            self.fail(f"{value!r} seems to have decimal commas; write 0.4, not 0,4", param, ctx)
        try:
            words = re.split(r"\s*[,;]\s*|\s+", text)
            numbers = [self.kind(re.sub(r"(?<=[\d.])i$", "j", word)) for word in words]
        except ValueError:
            example = "-1+2j,-1-2j" if self.kind is complex else "1,0.4,4"
            self.fail(f"{value!r} is not a list of numbers such as {example}", param, ctx)
        if any(map(cmath.isnan, numbers)):
            self.fail(f"{value!r} contains NaN; give numbers", param, ctx)
        return numbers[0] if len(numbers) == 1 else numbers


def name_or_index(text: str, labels: Any) -> str | int:
    return int(text) if text not in labels and text.strip().isdecimal() else text


def delivery_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the options that `deliver` takes, but for --dt and --save."""
    options = [
        click.option("--plot", type=FILE, help="Draw the result to this PNG, PDF or SVG file."),
        click.option("--export-c", type=FILE, help="Write the controller to this C header."),
        click.option(
            "--c-name",
            "--name",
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


def check_targets(source: Path | None, **targets: Path | None) -> None:
    """Refuse, before any work, files that cannot be written or that would replace one another."""
    taken = {} if source is None else {source.resolve(): "the input file"}
    for key, target in targets.items():
        if target is None:
            continue
        option = f"--{key.replace('_', '-')}"
        if not target.parent.is_dir():
            raise click.UsageError(f"{option}: there is no folder {target.parent}; create it")
        if key == "plot" and target.suffix.lower() not in PICTURES:
            raise click.UsageError(f"--plot: {target} must end in {', '.join(PICTURES)}")
        if (other := taken.setdefault(target.resolve(), option)) != option:
            raise click.UsageError(f"{option}: {target} is also {other}; write to another file")


def check_delivery(source: Path | None, options: dict[str, Any]) -> None:
    check_targets(source, **{key: options.get(key) for key in ("plot", "save", "export_c")})
    header = options["c_name"], options["input_limit"], options["in_float"] or None
    if options["export_c"] is None and any(each is not None for each in header):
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
    """Write the files and then print, so that a mistake leaves standard output empty."""
    import psas_control as psas
    from psas_control.cli.summary import summary_json, summary_text

    text = summary_json(result) if as_json else summary_text(result)
    picture = None if plot is None else _picture(result, plot.suffix[1:].lower())
    if export_c is not None:
        if not hasattr(getattr(result, "controller", result), "sample"):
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
        from psas_control.files.atomic import write_atomically

        write_atomically(plot, picture)
    echo(text)


def _picture(result: Any, kind: str) -> bytes:
    import psas_control as psas

    if isinstance(result, psas.SwitchingSystem):
        drawn = psas.phase_portrait_plot(result)
    elif hasattr(result, "plot"):
        drawn = result.plot()
    else:
        raise click.UsageError("--plot needs a design, a fit or a system")
    drawn.figure.savefig(content := io.BytesIO(), format=kind, dpi=150)
    return content.getvalue()


def echo(text: str) -> None:
    """Print, also where the terminal's encoding lacks a letter of a label."""
    try:
        click.echo(text)
    except UnicodeEncodeError as error:
        click.echo(text.encode(error.encoding, "backslashreplace").decode(error.encoding))
