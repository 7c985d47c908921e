"""``psas synthesize``: from a plant and a wanted oscillation to gains."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from psas_control.base.errors import warn
from psas_control.cli.common import EXISTING_FILE, FILE, Numbers, name_or_index
from psas_control.cli.delivery import check_delivery, deliver, delivery_options

if TYPE_CHECKING:
    from psas_control.model.plant import Plant

REGULATIONS = {None: False, "all": True, "amplitude": "amplitude"}
RATES = ("period", "omega", "frequency")
SPECIFICATION = (
    *RATES,
    "amplitude",
    "offset",
    "duty",
    "poles",
    "max_input",
    "uncertainty",
    "rhythm",
    "noise",
)


@click.command()
@click.argument("file", metavar="[PLANT]", type=EXISTING_FILE, required=False)
@click.option("--num", type=Numbers(), help="The plant's numerator, highest power first: 1,2.")
@click.option("--den", type=Numbers(), help="The plant's denominator: 1,0.4,4.")
@click.option("--period", type=float, help="The period; or give --omega or --frequency.")
@click.option("--omega", type=float, help="The angular frequency, in rad/s.")
@click.option("--frequency", type=float, help="The frequency, in Hz.")
@click.option("--amplitude", type=float, required=True, help="Half the output's peak-to-peak.")
@click.option("--offset", type=float, help="The output's mid-range. Default: 0, if it can be set.")
@click.option("--duty", type=float, default=0.5, show_default=True, help="Share of time in mode 0.")
@click.option("--output", default="0", metavar="NAME", help="Which output, by name or from 0.")
@click.option("--poles", type=Numbers(complex), help="The oscillator's pair, then any others.")
@click.option("--max-input", type=Numbers(), help="A limit on the input's size on the cycle.")
@click.option("--dt", type=float, help="The sampling time, for which the design is corrected.")
@click.option(
    "--regulate",
    type=click.Choice(["all", "amplitude"]),
    is_flag=False,
    flag_value="all",
    help="Hold the oscillation on the real plant. With 'amplitude' the period follows the plant.",
)
@click.option(
    "--rhythm",
    type=click.Choice(["auto", "plant", "controller"]),
    default="auto",
    help="Under --regulate, what keeps the rhythm.",
)
@click.option("--uncertainty", type=float, help="The relative error of loop gain to bear.")
@click.option("--noise", type=Numbers(), help="Each measured state's standard deviation.")
@click.option("--measured", metavar="NAMES", help="Add an observer on these outputs, or on 'all'.")
@click.option("--observer-poles", type=Numbers(complex), help="Default: a Kalman filter's.")
@click.option("--save", type=FILE, help="Write the design to this JSON file.")
@delivery_options
def synthesize(
    file: Path | None,
    num: Any,
    den: Any,
    output: str,
    measured: str | None,
    observer_poles: Any,
    **options: Any,
) -> None:
    """Design gains that make a plant oscillate.

    The plant is --num and --den, or PLANT: a JSON or MATLAB .mat file with A, B, C and D.
    The gains are for u = K x + d, the opposite sign to pole placement's u = -K x.
    """
    wanted = {key: options.pop(key) for key in SPECIFICATION}
    wanted["regulate"] = REGULATIONS[options.pop("regulate")]
    if (file is None) == (num is None) or (num is None) != (den is None):
        raise click.UsageError("give the plant once: as a file, or as both --num and --den")
    if sum(wanted[rate] is not None for rate in RATES) != 1:
        raise click.UsageError("give exactly one of --period, --omega (rad/s) or --frequency (Hz)")
    if options["export_c"] is not None and options["dt"] is None:
        raise click.UsageError("--export-c needs the sampling time; give --dt")
    check_delivery(file, options)
    import psas_control as psas
    from psas_control.files.plant_file import read_plant, transfer_function

    plant = transfer_function(num, den) if file is None else read_plant(file)
    chosen = name_or_index(output, plant.output_labels)
    design = psas.synthesize(plant, output=chosen, dt=options["dt"], **wanted)
    if measured is not None or observer_poles is not None:
        sensors = _sensors(measured, plant)
        design = psas.output_feedback(design, measured=sensors, poles=observer_poles)
    elif file is None and options["export_c"] is not None:
        warn(
            "the header reads the states of this transfer function's realization, which no sensor "
            "gives; add --measured all for one that reads the output"
        )
    deliver(design, **options)


def _sensors(measured: str | None, plant: Plant) -> list[int | str] | None:
    if measured in plant.output_labels:
        return [measured]
    if measured is None or measured == "all":
        return None
    return [name_or_index(name.strip(), plant.output_labels) for name in measured.split(",")]
