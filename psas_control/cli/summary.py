"""A result as the commands print it. Unlike the commands, this imports the library at once."""

import math
from typing import Any

import numpy as np

from psas_control.base.report import Section
from psas_control.cycles.search.find import find_limit_cycles
from psas_control.evaluation.reports.design import Design, loop_of
from psas_control.evaluation.specification import as_record
from psas_control.files.json_file import Record, json_text
from psas_control.files.saved.saving import encode
from psas_control.identification.fit import Fit
from psas_control.model.systems.hybrid import HybridSystem
from psas_control.model.systems.system import SwitchingSystem
from psas_control.proof.certificate import Certificate
from psas_control.proof.certify import certify

METRICS = ("period", "amplitude", "offset", "duty", "peak_input", "harmonic_distortion")


def summary_text(result: Any) -> str:
    """Return the text that the commands print for a result.

    The text for a system includes its limit cycles and its certificate. The text for a fit includes
    the fitted system. The text for a design includes the plant's matrices, if the plant has a
    single linear model.
    """
    if isinstance(result, SwitchingSystem | HybridSystem):
        return "\n\n".join(map(str, [result, *find_limit_cycles(result), certify(result)]))
    if isinstance(result, Design) and len(loop_of(result).goal.model.linear_parts) == 1:
        # Gains mean nothing without their states, and a transfer function does not name any.
        rows = [(key, getattr(loop_of(result).goal.model, key)) for key in "ABCD"]
        plant = Section(rows, caption="Plant: x' = A x + B u, y = C x + D u")
        return f"{result}\n\n{plant.text()}"
    if isinstance(result, Fit):
        return f"{result}\n\n{result.system}"
    return str(result)


def summary_json(result: Any) -> str:
    """Return the JSON that --json prints for a result: its metrics, stability and matrices."""
    kind, record = encode(result)
    if isinstance(result, Design):
        record = _design_summary(result, record)
    elif isinstance(result, Fit):
        figures = {"period": result.period, "nrmse": result.nrmse}
        record = figures | _verdict(result.certificate) | {"system": record["system"]}
    elif isinstance(result, SwitchingSystem | HybridSystem):
        record |= _verdict(certify(result))
    return json_text({"kind": kind} | record)


def _design_summary(design: Design, saved: Record) -> Record:
    """Return a dict of a design's performance metrics, stability, gains and plants.

    `saved` is the dict that `save` would write for the design. It supplies the gains and plants.
    """
    loop = loop_of(design)
    multipliers = []
    if not loop.system_stands_in and loop.cycle is not None:
        multipliers = np.abs(loop.cycle.multipliers).tolist()
    verdict = _verdict(design.certificate)
    # The figures are the sampled loop's, which no proof covers.
    if loop.specification.dt is not None and not loop.system_stands_in:
        reason = f"undecided for the sampled loop; without sampling, {verdict['reason']}"
        verdict = _verdict(Certificate(None, reason))
    sensitivity = {key: _finite(value) for key, value in design.gain_sensitivity._asdict().items()}

    summary = {name: _finite(getattr(design, name)) for name in METRICS}
    summary["largest_multiplier"] = max(multipliers, default=None)
    summary["gain_margin"] = list(design.gain_margin)
    summary["gain_sensitivity"] = sensitivity
    summary["rhythm"] = design.rhythm
    if loop.specification.others:
        summary["lags"] = design.lags
    if loop.specification.waveform:
        summary["waveform_error"] = design.waveform_error
    summary["proved_on"] = [name for name, each in design.uncertainty_certificates.items() if each]
    summary |= verdict
    summary |= _gains(design.controller, saved["controller"])
    summary["specification"] = as_record(design.specification) if design.specification else None
    summary["plants"] = saved["plants"]
    return summary


def _gains(controller: Any, saved: Record) -> Record:
    """Return a dict of a controller's feedback gains, and its observer gain if it has one.

    `saved` is the dict that `save` would write for the controller.
    """
    law = saved.get("state_feedback", saved)
    if "regulation" in law:
        gains = {
            "K": controller.K.tolist(),
            "d": controller.d.tolist(),
            "period_range": list(controller.period_range),
        }
    else:
        gains = {key: law[key] for key in law if key not in ("name", "inputs", "outputs")}
    return gains | {key: saved[key] for key in saved if key in ("L", "measured")}


def _verdict(certificate: Certificate) -> Record:
    """Return a dict with a certificate's verdict on global stability and the reason for it."""
    names = "globally_stable", "reason", "theorem", "rigorous"
    return {name: getattr(certificate, name) for name in names}


def _finite(value: Any) -> Any:
    """Return the value, or None for a float that is not finite.

    JSON cannot hold infinity. The harmonic distortion is infinite if an output has no fundamental.
    """
    return None if isinstance(value, float) and not math.isfinite(value) else value
