"""A design in words and tables."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from psas_control import policy
from psas_control.base.report import Section, show
from psas_control.controllers.discrete import with_infinities
from psas_control.controllers.regulated import RegulatedController
from psas_control.cycles.cycle import largest_multiplier
from psas_control.evaluation.loop import Loop
from psas_control.evaluation.metrics import sine_input

if TYPE_CHECKING:
    from psas_control.evaluation.reports.design import Design

NOT_BETWEEN = "A proof covers its own plant alone, and none that lies between two of them."

Row = tuple[Any, ...]


def describe_design(design: Design, loop: Loop, gains: list[Section]) -> tuple[str, list[Section]]:
    """Return the title and the sections of the text that is printed for a design.

    `gains` contains the sections that describe the controller. These sections are included
    unchanged.
    """
    names = [repr(loop.system.output_labels[k]) for k in loop.specification.outputs]
    title = f"Design for the {'outputs' if len(names) > 1 else 'output'} {', '.join(names)}"
    if loop.specification.dt is not None:
        title += f", sampled at dt = {loop.specification.dt:g}"

    rows = _output_rows(loop) + _input_rows(loop)
    if is_run_from_rest(loop):
        column = "simulated"
        guarantee = _simulated_guarantee(loop)
    elif loop.specification.dt is None:
        column = "achieved"
        guarantee = _continuous_guarantee(design)
        rows.append(("largest multiplier", "", largest_multiplier(design.cycle)))
    else:
        column = "sampled loop"
        guarantee = _sampled_guarantee(loop)
        rows.append(("amplitude between samples", "", loop.amplitude_between_samples))
    rows += _margin_rows(design)
    table = Section(rows, ("", "asked", column))
    if not loop.is_specified:
        table = Section([(name, value) for name, _, value in rows])

    guarantee += _uncertain_guarantee(design)
    return title, [
        table,
        *(Section([(note,)]) for note in _notes(loop)),
        *gains,
        Section([(line,) for line in guarantee], caption="Guarantee"),
    ]


def is_run_from_rest(loop: Loop) -> bool:
    """Return whether a loop's figures come from a run that starts at the operating point."""
    is_regulator = isinstance(loop.controller, RegulatedController)
    return loop.goal.is_approximate or (is_regulator and loop.specification.dt is not None)


def _output_rows(loop: Loop) -> list[Row]:
    """Return the rows of a design's printed table for figures such as period and amplitude.

    Each row holds the figure's name, its specified value and its achieved value.
    """
    asked = loop.specification
    metrics = loop.metrics
    has_waveform = asked.waveform is not None

    def row(name: str, goal: Any, achieved: float, suffix: str = "") -> Row:
        return name + suffix, "free" if goal is None or name in asked.derived else goal, achieved

    rows = [row("period", asked.period, metrics.period)]
    outputs = zip(asked.channels, metrics.output_ranges, metrics.lags, strict=True)
    for channel, (low, high), lag in outputs:
        suffix = f" of {loop.system.output_labels[channel.output]}" if asked.others else ""
        amplitude = (high - low) / 2
        # Rounding error would make an offset of zero look like a miss.
        offset = 0.0 if abs(high + low) < 1e-7 * (high - low) else (high + low) / 2
        rows.append(row("amplitude", "" if has_waveform else channel.amplitude, amplitude, suffix))
        rows.append(row("offset", "" if has_waveform else channel.offset, offset, suffix))
        if channel.output != asked.output and not has_waveform:
            rows.append(row("lag", channel.lag, round(lag, 7) % 1, suffix))
    if asked.levels is not None:
        rows.append(row("mean", asked.mean, metrics.mean))
    if has_waveform:
        tolerance = f"<= {100 * asked.waveform_tolerance:g} %"
        return [*rows, ("waveform error", tolerance, f"{100 * metrics.waveform_error:.3g} %")]
    return [*rows, row("duty", asked.duty, metrics.duty)]


def _input_rows(loop: Loop) -> list[Row]:
    """Return the printed table's rows for each input's peak or range.

    A last row gives the output's harmonic distortion.
    """
    asked = loop.specification
    metrics = loop.metrics
    rows: list[Row] = []
    for index, label in enumerate(loop.system.input_labels):
        if asked.min_input is not None and asked.input_limits is not None:
            limits = with_infinities(asked.input_limits[index])
            rows.append((f"range of input {label}", limits, metrics.ranges[1 + index]))
        else:
            limit = "" if asked.max_input is None else f"<= {asked.max_input[index]:g}"
            rows.append((f"peak input {label}", limit, float(metrics.peak_input[index])))
    shown = f"{100 * metrics.distortion:.3g} %" if metrics.distortion < 100 else "no fundamental"
    return [*rows, ("harmonic distortion", "", shown)]


def _margin_rows(design: Design) -> list[Row]:
    low, high = design.gain_margin
    # Enough digits to tell a narrow margin from 1.
    digits = 3 - int(np.log10(np.clip(min(1 - low, high - 1), 1e-9, 0.5)))
    period, amplitude = (f"{100 * round(each, 5):.2g} %" for each in design.gain_sensitivity)
    moves = f"period {period}, amplitude {amplitude}"
    return [
        ("gain margin", "", f"{low:.{digits}g} to {high:.{digits}g}"),
        (
            "1 % of gain moves",
            "",
            moves if design.gain_sensitivity.period < np.inf else "cycle lost",
        ),
    ]


def _notes(loop: Loop) -> list[str]:
    """Return the notes that are printed below a design's table.

    One note may say that a smaller input would be enough. Another may say whether the plant or the
    controller generates the oscillation. The last note identifies the state variables.
    """
    asked = loop.specification
    notes = []
    # Near a resonance, most of the default design's input goes on settling quickly.
    is_plain_sine = not (asked.offset or asked.others or asked.levels or asked.waveform)
    if loop.is_specified and is_plain_sine and not (asked.max_input or asked.regulate):
        sine = sine_input(loop.goal.model.linear_parts[0], asked)
        if loop.metrics.peak_input.max() > policy.HIGH_EFFORT * sine:
            notes.append(
                f"A pure sine takes a peak input of {sine:.3g}; max_input trades settling for less."
            )
    if loop.why and asked.regulate:
        notes.append(f"The rhythm is in the {loop.controller.rhythm}: {loop.why}.")
    if len(loop.goal.model.linear_parts) > 1:
        notes.append("The plant switches with the controller's mode, and has no rule of its own.")
    labels = list(loop.goal.model.state_labels)
    if labels == [f"x[{index}]" for index in range(len(labels))]:
        return [*notes, "x is the plant's state; for a transfer function, that of ct.ss(plant)."]
    return [*notes, f"x = {show(labels)}"]


def _continuous_guarantee(design: Design) -> list[str]:
    if not design.certificate:
        local = "locally stable" if design.cycle.is_stable else "not stable"
        return [f"The cycle is {local}. Global stability is {design.certificate.reason}."]
    return [
        "The cycle is globally stable: it is proved that every start converges to it.",
        "That is for the nominal plant without saturation; see robustness and cycle_margins.",
    ]


def _simulated_guarantee(loop: Loop) -> list[str]:
    if loop.goal.is_approximate:
        plant = "linear model alone" if loop.lacks_plant else "nonlinear plant"
        return [
            f"Simulated on the {plant} from rest, at dt = {loop.goal.scenario.dt:g}.",
            "Not proved: anything about other starts. The gain margin is the linear model's.",
        ]
    if not loop.proof_in(loop.goal.scenario):
        return ["Simulated from rest. Not proved: that every start reaches this oscillation."]
    return [
        "Proved: the loop is a stable linear system that the generator drives, so every start",
        "reaches this oscillation. That holds within the gain margin, without saturation.",
    ]


def _sampled_guarantee(loop: Loop) -> list[str]:
    lines = ["Simulated: the figures above, at the samples."]
    if loop.rival_warning:
        lines.append(f"Beware: {loop.rival_warning}.")
    if loop.outcome.is_bounded:
        lines.append("Proved: no run diverges, on the nominal plant without saturation.")
    return [
        *lines,
        "Not proved: that every start reaches this oscillation.",
        "The design's system, cycle and certificate are of the same gains without sampling.",
    ]


def _uncertain_guarantee(design: Design) -> list[str]:
    proofs = design.uncertainty_certificates
    proved = [name for name, certificate in proofs.items() if certificate]
    if not proved:
        return ["On the plants of its uncertainty, nothing is proved."] if proofs else []
    text = f"Global stability is also proved {', '.join(proved)}."
    others = [name for name in proofs if name not in proved]
    if others:
        text += f" It is not proved {', '.join(others)}."
    return [*textwrap.wrap(text, 92), NOT_BETWEEN]
