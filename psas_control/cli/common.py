"""What the commands share: kinds of option, the files that they write, and printing."""

from __future__ import annotations

import cmath
import io
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    import control as ct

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


def picture_bytes(plot: ct.ControlPlot, path: Path) -> bytes:
    """Return a plot in the format that a file's name asks for."""
    plot.figure.savefig(content := io.BytesIO(), format=path.suffix[1:].lower(), dpi=150)
    return content.getvalue()


def echo(text: str) -> None:
    """Print, also where the terminal's encoding lacks a letter of a label."""
    try:
        click.echo(text)
    except UnicodeEncodeError:
        # The error names the family of a code page, "charmap", and not the page itself.
        encoding = sys.stdout.encoding
        click.echo(text.encode(encoding, "backslashreplace").decode(encoding))
