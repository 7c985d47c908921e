"""psas demo: the main job, on a cart with an inverted pendulum."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from psas_control.cli.common import check_targets, echo, picture_bytes
from psas_control.files.atomic import write_atomically

if TYPE_CHECKING:
    import control as ct

PERIOD = 2.0
AMPLITUDE = 0.2
TITLE = f"A cart that swings ±{AMPLITUDE:g} m every {PERIOD:g} s while it balances a pendulum"


@click.command()
@click.option(
    "--plot",
    "picture",
    type=click.Path(dir_okay=False, writable=True, path_type=Path),
    default="psas_demo.png",
    show_default=True,
    help="Where to save the picture: a .png, .pdf or .svg file.",
)
def demo(picture: Path) -> None:
    """Make a cart oscillate while it balances a pendulum, and draw the design."""
    check_targets(plot=picture)
    from psas_control.synthesis.synthesize import synthesize

    echo(f"{TITLE}.\n")
    design = synthesize(_cart_and_pendulum(), period=PERIOD, amplitude=AMPLITUDE, output="position")
    echo(str(design))
    write_atomically(picture, picture_bytes(design.plot(title=TITLE), picture))
    echo(f"\nSaved the picture as {picture.resolve()}")


def _cart_and_pendulum() -> ct.StateSpace:
    """Return the cart and pendulum, linearised about the upright position, in SI units."""
    import control as ct

    cart_mass = 1.0
    bob_mass = 0.1
    length = 0.5
    g = 9.81
    A = [
        [0, 1, 0, 0],
        [0, 0, -bob_mass * g / cart_mass, 0],
        [0, 0, 0, 1],
        [0, 0, (cart_mass + bob_mass) * g / (cart_mass * length), 0],
    ]
    B = [[0], [1 / cart_mass], [0], [-1 / (cart_mass * length)]]
    C = [[1, 0, 0, 0], [0, 0, 1, 0]]
    states = ["position", "speed", "angle", "rate"]
    return ct.ss(A, B, C, 0, dt=0, states=states, inputs="force", outputs=["position", "angle"])
