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
    """The click type of an option that takes numbers, separated by commas or spaces.

    Brackets around them are optional. One number becomes a scalar, and several become a list.
    """

    name = "numbers"

    def __init__(self, kind: type = float) -> None:
        self.kind = kind

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        text = value.replace("−", "-").strip().strip("[]()").strip()
        if re.search(r"\d,\d", text) and re.search(r"[\d.]\s+[-+\d.]|;", text):
            self.fail(f"{value!r} seems to have decimal commas; write 0.4, not 0,4", param, ctx)
        try:
            words = re.split(r"\s*[,;]\s*|\s+", text)
            # MATLAB writes the imaginary unit as i.
            numbers = [self.kind(re.sub(r"(?<=[\d.])i$", "j", word)) for word in words]
        except ValueError:
            example = "-1+2j,-1-2j" if self.kind is complex else "1,0.4,4"
            self.fail(f"{value!r} is not a list of numbers such as {example}", param, ctx)
        if any(map(cmath.isnan, numbers)):
            self.fail(f"{value!r} contains NaN; give numbers", param, ctx)
        return numbers[0] if len(numbers) == 1 else numbers


def name_or_index(text: str, labels: Any) -> str | int:
    """Interpret `text` as a name or an index.

    A whole number is returned as an int, unless it is one of the names in `labels`. Any other text
    is returned unchanged.
    """
    return int(text) if text not in labels and text.strip().isdecimal() else text


def check_targets(*sources: Path | None, **targets: Path | None) -> None:
    """Check a command's output files before any work starts, and raise UsageError for a bad one.

    `sources` are the input files, and `targets` maps each option's name to its output file. An
    output file's folder must exist. An output file must differ from all the other files. The
    ``plot`` file must end in .png, .pdf or .svg.
    """
    taken = {_identity(source): "the input file" for source in sources if source is not None}
    for key, target in targets.items():
        if target is None:
            continue
        option = f"--{key.replace('_', '-')}"
        if not target.parent.is_dir():
            raise click.UsageError(f"{option}: there is no folder {target.parent}; create it")
        if key == "plot" and target.suffix.lower() not in PICTURES:
            raise click.UsageError(f"--plot: {target} must end in {', '.join(PICTURES)}")
        other = taken.setdefault(_identity(target), option)
        if other != option:
            raise click.UsageError(f"{option}: {target} is also {other}; write to another file")


def _identity(path: Path) -> object:
    """Return a key that identifies a file, so that all paths to the same file compare equal."""
    if path.exists() and path.stat().st_ino:
        return path.stat().st_dev, path.stat().st_ino
    return path.resolve()


def picture_bytes(plot: ct.ControlPlot, path: Path) -> bytes:
    """Render a plot as image bytes. The suffix of `path` selects the image format."""
    content = io.BytesIO()
    plot.figure.savefig(content, format=path.suffix[1:].lower(), dpi=150)
    return content.getvalue()


def echo(text: str) -> None:
    """Print text, with a backslash escape for any character that the terminal cannot encode."""
    try:
        click.echo(text)
    except UnicodeEncodeError:
        # The error names the family of a code page, "charmap", and not the page itself.
        encoding = sys.stdout.encoding
        click.echo(text.encode(encoding, "backslashreplace").decode(encoding))
