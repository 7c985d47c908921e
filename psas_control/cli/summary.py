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
    if isinstance(result, SwitchingSystem | HybridSystem):
        return "\n\n".join(map(str, [result, *find_limit_cycles(result), certify(result)]))
    if isinstance(result, Design) and len(loop_of(result).goal.model.linear_parts) == 1:
        # Gains mean nothing without their states, which for a transfer function are ours.
        rows = [(key, getattr(loop_of(result).goal.model, key)) for key in "ABCD"]
        plant = Section(rows, caption="Plant: x' = A x + B u, y = C x + D u")
        return f"{result}\n\n{plant.text()}"
    return f"{result}\n\n{result.system}" if isinstance(result, Fit) else str(result)


def summary_json(result: Any) -> str:
    kind, record = encode(result)
    if isinstance(result, Design):
        record = _design(result, record)
    elif isinstance(result, Fit):
        figures = {"period": result.period, "nrmse": result.nrmse}
        record = figures | _verdict(result.certificate) | {"system": record["system"]}
    elif isinstance(result, SwitchingSystem | HybridSystem):
        record |= _verdict(certify(result))
    return json_text({"kind": kind} | record)


def _design(design: Design, saved: Record) -> Record:
    loop = loop_of(design)
    has_cycle = not loop.system_stands_in and loop.cycle
    multipliers = np.abs(design.cycle.multipliers).tolist() if has_cycle else []
    verdict = _verdict(design.certificate)
    # The figures are the sampled loop's, which no proof covers.
    if loop.specification.dt is not None and not loop.system_stands_in:
        reason = f"undecided for the sampled loop; without sampling, {verdict['reason']}"
        verdict = _verdict(Certificate(None, reason))
    gains = saved["controller"].get("state_feedback", saved["controller"])
    if "regulation" in gains:
        gains = {"K": design.controller.K.tolist(), "d": design.controller.d.tolist()}
        gains["period_range"] = list(design.controller.period_range)
    sensitivity = {key: _finite(value) for key, value in design.gain_sensitivity._asdict().items()}
    return (
        {name: _finite(getattr(design, name)) for name in METRICS}
        | {"largest_multiplier": max(multipliers, default=None)}
        | {"gain_margin": list(design.gain_margin), "gain_sensitivity": sensitivity}
        | {"rhythm": design.rhythm}
        | ({"lags": design.lags} if loop.specification.others else {})
        | ({"waveform_error": design.waveform_error} if loop.specification.waveform else {})
        | {"proved_on": [name for name, each in design.uncertainty_certificates.items() if each]}
        | verdict
        | {key: value for key, value in gains.items() if key not in ("name", "inputs", "outputs")}
        | {key: value for key, value in saved["controller"].items() if key in ("L", "measured")}
        | {"specification": design.specification and as_record(design.specification)}
        | {"plants": saved["plants"]}
    )


def _verdict(certificate: Certificate) -> Record:
    names = "globally_stable", "reason", "theorem", "rigorous"
    return {name: getattr(certificate, name) for name in names}


def _finite(value: Any) -> Any:
    """JSON has no infinity, which is the distortion of an output without a fundamental."""
    return None if isinstance(value, float) and not math.isfinite(value) else value
