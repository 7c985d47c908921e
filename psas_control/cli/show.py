"""``psas show``: print, draw or export what a saved file holds."""

from pathlib import Path
from typing import Any

import click

from psas_control.cli.common import EXISTING_FILE
from psas_control.cli.delivery import check_delivery, deliver, delivery_options


@click.command()
@click.argument("file", type=EXISTING_FILE)
@click.option("--dt", type=float, help="The header's sampling time. Default: the design's.")
@delivery_options
def show(file: Path, dt: float | None, **options: Any) -> None:
    """Print a saved design, fit, system or controller.

    Limit cycles and stability certificates are recomputed from the saved data.
    """
    check_delivery([file], options)
    if dt is not None and options["export_c"] is None:
        raise click.UsageError("--dt needs --export-c FILE; to run at that rate, use psas simulate")
    import psas_control as psas

    result = psas.load(file)
    if dt is None:
        specification = getattr(result, "specification", None)
        dt = getattr(specification, "dt", None)
    deliver(result, dt=dt, **options)
