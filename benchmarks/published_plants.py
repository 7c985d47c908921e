"""Design for each plant in the file that PSAS_PLANTS names, and simulate it with scipy."""

import json
import os
import time
import warnings
from pathlib import Path

import control as ct

import psas_control as psas
from tests.synthesis.oracle import measure_stiff, worst_error

CONFIRMED = 1e-5


def published_plants():
    """Yield each plant's name, its model and what is asked of it."""
    for each in json.loads(Path(os.environ["PSAS_PLANTS"]).read_text())["plants"]:
        wanted = {key: each[key] for key in ("period", "amplitude", "output")}
        yield each["name"], ct.ss(*(each[key] for key in "ABCD")), wanted


def main():
    if "PSAS_PLANTS" not in os.environ:
        print("skipped: PSAS_PLANTS does not name a file of plants")
        return
    warnings.simplefilter("ignore", psas.PsasWarning)
    errors, count = [], 0
    for name, plant, wanted in published_plants():
        began, count = time.perf_counter(), count + 1
        try:
            design = psas.synthesize(plant, **wanted)
        except psas.InfeasibleError as refusal:
            print(f"{name}: {refusal}")
            continue
        seconds = time.perf_counter() - began
        found = measure_stiff(plant, design.controller, wanted["period"], output=wanted["output"])
        offset = found["offset"] if design.specification.offset is None else 0
        errors.append(worst_error(found, wanted["period"], wanted["amplitude"], offset))
        print(
            f"{name}: {plant.nstates} states, {seconds:.1f} s, error {errors[-1]:.1g}", flush=True
        )
    confirmed = sum(error < CONFIRMED for error in errors)
    print(f"{confirmed} of {count} confirmed; the worst error is {max(errors):.1g}")


if __name__ == "__main__":
    main()
