"""``psas simulate``: run what a saved file holds, and write CSV."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from psas_control.base.errors import NoLimitCycleError, SimulationError, warn
from psas_control.cli.common import EXISTING_FILE, FILE, Numbers, check_targets
from psas_control.files.atomic import write_atomically

if TYPE_CHECKING:
    from psas_control.simulation.response import SwitchingResponse

PERIODS = 10  # The default length of a run.
MOST_POINTS = 5_000_000  # The most rows that --points may ask for.


@click.command()
@click.argument("file", type=EXISTING_FILE)
@click.option("--duration", type=float, help=f"The final time. Default: {PERIODS} periods.")
@click.option("--points", type=click.IntRange(2, MOST_POINTS), help="How many evenly spaced rows.")
@click.option("--initial-state", type=Numbers(), help="Default: zero; for a fit, on its cycle.")
@click.option("--dt", type=float, help="Sample a design's controller. Default: the design's dt.")
@click.option("--delay", type=float, help="The time from a sample to the plant's input.")
@click.option("--input-limit", type=Numbers(), help="The greatest size of the plant's input.")
@click.option("--noise", type=Numbers(), help="Each measurement's standard deviation.")
@click.option("--quantization", type=Numbers(), help="Each measurement's resolution.")
@click.option("--seed", type=click.IntRange(0), help="Makes the noise repeatable.")
@click.option("--out", "-o", type=FILE, help="Write to this file. Default: print.")
def simulate(
    file: Path,
    duration: float | None,
    points: int | None,
    initial_state: Any,
    out: Path | None,
    **digital: Any,
) -> None:
    """Simulate a saved design, fit or system, and write CSV.

    The options from --dt to --seed describe a digital control loop. They apply only to a design.
    """
    check_targets(file, out=out)
    # The library is imported only now, so that --help and usage errors come at once.
    import numpy as np

    import psas_control as psas
    from psas_control.base.checks import as_positive

    result = psas.load(file)
    if hasattr(result, "sample"):
        raise click.UsageError(f"{file} holds a controller but no plant; save the design instead")
    end = PERIODS * _period(result) if duration is None else as_positive(duration, "--duration")
    times = end if points is None else np.linspace(0, end, points)
    digital = {key: value for key, value in digital.items() if value is not None}
    try:
        response = _response(result, times, initial_state, digital)
    except SimulationError as error:
        _write(error.response, out)  # The run up to the failure helps to explain it.
        raise
    _write(response, out)


def _period(result: Any) -> float:
    """Return the period of a design or a fit. For a system, find a cycle and return its period."""
    import psas_control as psas

    try:
        if hasattr(result, "period"):
            return result.period
        return psas.find_limit_cycle(result).period
    except NoLimitCycleError:
        raise click.UsageError("no cycle was found to time the run by; give --duration") from None


def _response(result: Any, times: Any, start: Any, digital: dict[str, Any]) -> SwitchingResponse:
    """Return the simulated response of a design, a fit or a system.

    `digital` contains the user's options for a sampled controller, such as dt or noise.
    """
    import numpy as np

    import psas_control as psas
    from psas_control.evaluation.reports.design import loop_of
    from psas_control.loops.closed_loop import loop_start

    if start is None:
        start = result.cycle.switch_states[0] if isinstance(result, psas.Fit) else 0
    if not isinstance(result, psas.Design):
        if digital:
            raise click.UsageError(f"{_flag(digital)} needs a design, which has plant and gains")
        return psas.switching_response(result, times, 0, start)

    goal = loop_of(result).goal
    if goal.specification.dt is not None:
        digital = {"dt": goal.specification.dt} | digital
    if goal.is_approximate:
        warn("the file holds only the linear model of its nonlinear plant, so that is simulated")
        digital = {"dt": goal.scenario.step} | digital
    if "dt" in digital:
        return psas.sampled_response(result.plant, result.controller, times, start, **digital)
    if digital:
        raise click.UsageError(f"{_flag(digital)} belongs to a digital loop; give --dt as well")
    count = result.controller.nstates
    start = loop_start(start, goal.model.nstates, np.zeros(count), count)
    return psas.switching_response(result.system, times, 0, start)


def _flag(options: dict[str, Any]) -> str:
    """Return the first key of `options` as a command-line flag, such as ``--input-limit``."""
    name = next(iter(options))
    return "--" + name.replace("_", "-")


def _write(response: SwitchingResponse, out: Path | None) -> None:
    """Write a response as CSV to the file `out`, or print it if `out` is None or "-"."""
    from psas_control.files.response_csv import csv_chunks

    chunks = csv_chunks(response)
    if out is not None and str(out) != "-":
        write_atomically(out, chunks)
    else:
        for chunk in chunks:
            click.echo(chunk, nl=False)
