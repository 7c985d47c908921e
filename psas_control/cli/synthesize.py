"""``psas synthesize``: from a plant and the specification of an oscillation to gains."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from psas_control.base.errors import warn
from psas_control.cli.common import EXISTING_FILE, FILE, Numbers, name_or_index
from psas_control.cli.delivery import check_delivery, deliver, delivery_options

if TYPE_CHECKING:
    from psas_control.evaluation.reports.design import Design
    from psas_control.model.plant import Plant

RATES = ("period", "omega", "frequency")
# The options of each kind of design, besides the rate, the output and dt.
SINE = (
    "amplitude",
    "offset",
    "lags",
    "duty",
    "poles",
    "max_input",
    "regulate",
    "uncertainty",
    "rhythm",
    "noise",
)
WAVEFORM = ("waveform", "tolerance", "max_input", "regulate", "uncertainty")
ON_OFF = ("levels", "second_plant", "amplitude", "offset", "mean", "duty")


@click.command()
@click.argument("file", metavar="[PLANT]", type=EXISTING_FILE, required=False)
@click.option("--num", type=Numbers(), help="The plant's numerator, highest power first: 1,2.")
@click.option("--den", type=Numbers(), help="The plant's denominator: 1,0.4,4.")
@click.option("--period", type=float, help="The period; or give --omega or --frequency.")
@click.option("--omega", type=float, help="The angular frequency, in rad/s.")
@click.option("--frequency", type=float, help="The frequency, in Hz.")
@click.option("--amplitude", type=Numbers(), help="Half the output's peak-to-peak, or each one's.")
@click.option(
    "--offset", type=Numbers(), help="The output's mid-range. Default: 0, if it can be set."
)
@click.option("--lags", type=Numbers(), help="How far each output is behind the first, in cycles.")
@click.option(
    "--waveform", type=EXISTING_FILE, help="Follow one period of samples, or a saved fit."
)
@click.option("--tolerance", type=float, help="The waveform's RMS error. Default: 0.005.")
@click.option("--levels", type=Numbers(), help="Make the input on/off, with these two levels.")
@click.option("--second-plant", type=EXISTING_FILE, help="The plant at the second level.")
@click.option("--mean", type=float, help="With --levels, the output's mean over time.")
@click.option("--duty", type=float, help="The share of time in mode 0. Default: 0.5.")
@click.option("--output", metavar="NAMES", help="Which outputs, by name or from 0.")
@click.option("--poles", type=Numbers(complex), help="The oscillator's pair, then any others.")
@click.option("--max-input", type=Numbers(), help="The input's size on the cycle, or lower,upper.")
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
    help="Under --regulate, what keeps the rhythm. Default: auto.",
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
    output: str | None,
    measured: str | None,
    observer_poles: Any,
    **options: Any,
) -> None:
    """Design gains that make a plant oscillate.

    Give the plant as --num and --den, or as the file PLANT. The file is JSON or MATLAB .mat, with
    the matrices A, B, C and D. A .mat file may hold an ss, tf or zpk object instead.

    The gains are for u = K x + d. Pole placement uses the opposite sign, u = -K x.
    """
    given = {key: options.pop(key) for key in {*RATES, *SINE, *WAVEFORM, *ON_OFF}}
    specification = {key: value for key, value in given.items() if value is not None}
    if (file is None) == (num is None) or (num is None) != (den is None):
        raise click.UsageError("give the plant once: as a file, or as both --num and --den")
    _check_specification(specification)
    if options["export_c"] is not None and options["dt"] is None:
        raise click.UsageError("--export-c needs the sampling time; give --dt")
    check_delivery([file, given["waveform"], given["second_plant"]], options)
    import psas_control as psas
    from psas_control.files.plant_file import read_plant, transfer_function

    plant = transfer_function(num, den) if file is None else read_plant(file)
    if output is not None:
        chosen = _outputs(output, plant)
        specification["output"] = chosen if len(chosen) > 1 else chosen[0]
    design = _design(plant, specification | {"dt": options["dt"]})
    if measured is not None or observer_poles is not None:
        is_all = measured in (None, "all") and measured not in plant.output_labels
        sensors = None if is_all else _outputs(str(measured), plant)
        design = psas.output_feedback(design, measured=sensors, poles=observer_poles)
    elif file is None and options["export_c"] is not None:
        warn(
            "the header reads the states of this transfer function's realization, which no sensor "
            "gives; add --measured all for one that reads the output"
        )
    deliver(design, **options)


def _check_specification(specification: dict[str, Any]) -> None:
    """Raise UsageError unless the options completely specify exactly one kind of design."""
    known: tuple[str, ...]
    if "waveform" in specification:
        kind = "--waveform"
        known = WAVEFORM
    elif "levels" in specification:
        kind = "--levels"
        known = ON_OFF
    else:
        kind = "a sine"
        known = SINE
    foreign = specification.keys() - {*RATES, *known}
    if foreign:
        option = min(foreign).replace("_", "-")
        raise click.UsageError(f"--{option} has no meaning for {kind}; leave it out")

    rates = len(specification.keys() & set(RATES))
    if known is ON_OFF and "amplitude" in specification:
        rates += 1  # With the levels fixed, the amplitude sets the period.
    if rates > 1 or (not rates and known is not WAVEFORM):
        also = "; or with --levels, --amplitude instead" if known is ON_OFF else ""
        raise click.UsageError(
            f"give exactly one of --period, --omega (rad/s) or --frequency (Hz){also}"
        )
    if known is SINE and "amplitude" not in specification:
        raise click.UsageError("Missing option '--amplitude'.")


def _design(plant: Plant, specification: dict[str, Any]) -> Design:
    """Return the design for a waveform, an on/off input or a sine, as the options specify."""
    import numpy as np

    import psas_control as psas
    from psas_control.base.checks import as_period
    from psas_control.files.plant_file import read_plant
    from psas_control.files.waveform_file import read_waveform

    if specification.get("regulate") == "all":
        specification["regulate"] = True
    if "waveform" in specification:
        rates = [specification.get(key) for key in RATES]
        period = as_period(*rates) if any(rates) else None
        waveform = read_waveform(specification.pop("waveform"), period)
        return psas.synthesize_waveform(plant, waveform, **specification)
    if "levels" not in specification:
        return psas.synthesize(plant, **specification)
    second_file = specification.pop("second_plant", None)
    levels = np.array(specification.pop("levels"))
    if levels.size % 2 == 0:
        levels = levels.reshape(2, -1)  # A row for each level, and a column for each input.
    plants = [plant, read_plant(second_file)] if second_file else plant
    return psas.synthesize_on_off(plants, levels, **specification)


def _outputs(names: str, plant: Plant) -> list[int | str]:
    """Parse the comma-separated text `names` into a list of output names or indices.

    An output's name may itself contain a comma.
    """
    if names in plant.output_labels:
        return [names]
    return [name_or_index(name.strip(), plant.output_labels) for name in names.split(",")]
