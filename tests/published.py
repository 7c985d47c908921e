"""Systems from the literature, with their cycles as solved to 40 digits (published.json).

A relay's mode 2 is sliding. The phase response is in units of time, with Z . x' = 1.
"""

import json
from pathlib import Path

import control as ct
import numpy as np

import psas_control as psas

CASES = json.loads(Path(__file__).with_suffix(".json").read_text())


def build(name):
    case = CASES[name]
    if "relay" in case:
        relay = case["relay"]
        plant = ct.ss(relay["A"], np.c_[relay["B"]], relay["C"], 0)
        return psas.relay_feedback(plant, relay["amplitude"], hysteresis=relay["hysteresis"])
    modes = case["modes"]
    return psas.switching_system(
        [(mode["A"], mode["b"]) for mode in modes],
        regions=[(mode["H"], mode["h"]) for mode in modes],
    )


def largest_multiplier(cycle):
    first = cycle["multipliers"][0]
    return complex(first["re"], first["im"]) if isinstance(first, dict) else first
