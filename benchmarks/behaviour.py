"""Record what the design calls give, and compare two records.

    python -m benchmarks.behaviour record FOLDER [PATTERN]
    python -m benchmarks.behaviour compare OLD_FOLDER NEW_FOLDER

Only public names are used, so the script also runs on a release. PATTERN is a regular expression
for the names of the cases. PSAS_PLANTS names the file of published plants.
"""

import difflib
import json
import os
import re
import subprocess
import sys
import tempfile
import time
import warnings
from collections import Counter
from functools import partial
from pathlib import Path

import control as ct
import numpy as np

import psas_control as psas
from benchmarks import regulation
from benchmarks.published_plants import published_plants
from tests import machines
from tests.plants import FIVE_PLANTS, paper_system
from tests.synthesis.random_plants import random_case
from tests.synthesis.shapes import cases as shapes

SAME = 1e-7  # Of a quantity's largest entry.
MOST_STATES_TO_PRINT = 8  # Printing searches for the gain margin, which is slow for many states.
METRICS = ("period", "amplitude", "duty", "peak_input", "harmonic_distortion")

# Feeds the header two sines, so that no plant can amplify a difference of rounding.
DRIVER = """
#include <math.h>
#include <stdio.h>
#include "osc.h"
int main(void) {
    osc_state state;
    double y[osc_MEASUREMENTS], u[osc_INPUTS];
    osc_init(&state);
    for (int k = 0; k < 2000; ++k) {
        for (int i = 0; i < osc_MEASUREMENTS; ++i) y[i] = SIZE * sin(0.0321 * k + i);
        osc_step(&state, y, u);
        if (k % 50 == 49) for (int i = 0; i < osc_INPUTS; ++i) printf("%.17g ", u[i]);
    }
    return 0;
}
"""


def header_outputs(design):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        psas.export_c(design, folder / "osc.h", dt=design.specification.dt)
        (folder / "main.c").write_text(DRIVER)
        size = f"-DSIZE={design.specification.amplitude!r}"
        subprocess.run(["cc", size, "main.c", "-o", "main", "-lm"], cwd=folder, check=True)
        return [float(word) for word in subprocess.check_output([folder / "main"]).split()]


def without_generated_names(text):
    return re.sub(r"sys\[\d+\]", "sys", text)


def facts_of_design(design):
    controller = design.controller
    gains = {"K": controller.K, "d": controller.d, "hysteresis": controller.hysteresis}
    if controller.surface is not None:
        gains["normal"] = controller.surface.normal
    if hasattr(controller, "L"):
        gains["L"] = controller.L
    facts = {f"gains {name}": value for name, value in gains.items()}
    facts |= {f"metrics {name}": getattr(design, name) for name in METRICS}
    if design.specification is not None and design.specification.dt:
        facts["header"] = header_outputs(design)
    if design.system.nstates <= MOST_STATES_TO_PRINT:
        facts["printed"] = str(design)
    return {name: np.array(value).tolist() for name, value in facts.items()}


def attempt(call, *arguments):
    """Return a call's result, or None, and the facts about it."""
    began = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", psas.PsasWarning)
        try:
            result = call(*arguments)
            facts = {"seconds": time.process_time() - began}
        except (psas.PsasError, ValueError) as error:
            result = None
            facts = {"refusal": f"{type(error).__name__}: {error}"}
        if isinstance(result, psas.Design):
            facts |= facts_of_design(result)
        elif result is not None:
            facts["printed"] = str(result)
    ours = [str(each.message) for each in caught if each.category is psas.PsasWarning]
    return result, facts | {"warnings": "\n".join(ours)}


def on_other_gains(design):
    plant = design.plant
    if not isinstance(plant, ct.StateSpace):
        return psas.robustness(design, [plant])
    gains = (0.3, 0.8, 1.2, 4)
    plants = {gain: ct.ss(plant.A, gain * plant.B, plant.C, gain * plant.D) for gain in gains}
    return psas.robustness(design, plants)


def facts_of_case(make, is_thorough):
    design, first = attempt(make)
    steps = {"design": first}
    if isinstance(design, psas.Design):
        observed, steps["observer"] = attempt(psas.output_feedback, design)
        for name, each in [("design", design), ("observer", observed)]:
            if is_thorough and each is not None:
                steps[f"robustness of {name}"] = attempt(on_other_gains, each)[1]
                steps[f"margins of {name}"] = attempt(psas.cycle_margins, each)[1]
    return steps


def published_cases():
    for name, plant, wanted in published_plants() if "PSAS_PLANTS" in os.environ else ():
        design = partial(psas.synthesize, plant, **wanted)
        dt = wanted["period"] / machines.SAMPLES
        yield f"published {name} fixed", design
        yield f"published {name} sampled", partial(design, dt=dt)
        yield f"published {name} regulated", partial(design, dt=dt, regulate=True)


def random_cases():
    options = {
        "sampled": {"dt": 0.01},
        "uncertain": {"uncertainty": 0.1},
        "noisy": {"noise": 1e-3},
        "regulated": {"dt": 0.005, "regulate": True, "duty": 0.5},
        "trimmed": {"dt": 0.005, "regulate": True},
    }
    for seed in range(200):
        plant, wanted, _ = random_case(seed)
        design = partial(psas.synthesize, plant, **wanted)
        yield f"random {seed} fixed", design
        if seed < 75:
            name = list(options)[seed % len(options)]
            yield f"random {seed} {name}", partial(design, **options[name])


def machine_cases():
    for name, case in regulation.CASES.items():
        options = {"regulate": True, "dt": case.period / machines.SAMPLES} | (case.options or {})
        asked = {"period": case.period, "amplitude": case.amplitude}
        yield f"machine {name}", partial(psas.synthesize, case.model, **asked, **options)
    for make in (machines.duffing, machines.pendulum):
        design = partial(psas.synthesize, make(), period=2, amplitude=0.5)
        yield f"machine {make.__name__} fixed", design
        yield f"machine {make.__name__} limited", partial(design, dt=0.01, max_input=3)


def shape_cases():
    for name, (make, wanted) in shapes.MACHINES.items():
        yield f"shape {name}", partial(psas.synthesize, make(), **wanted)
    for name, (make, period) in shapes.FOLLOWERS.items():
        follow = partial(psas.synthesize_waveform, make(), shapes.WAVEFORMS["knee"], period=period)
        yield f"shape {name} waveform", follow
        yield f"shape {name} sampled waveform", partial(follow, dt=period / 200, max_input=1e3)
        yield f"shape {name} regulated waveform", partial(follow, dt=period / 200, regulate=True)


def thorough_cases():
    options = {
        "fixed": {},
        "limited": {"max_input": 6},
        "uncertain": {"uncertainty": 0.2},
        "sampled": {"dt": 0.02},
        "noisy": {"dt": 0.01, "noise": 0.005},
        "regulated": {"dt": 0.01, "regulate": True},
        "generator": {"dt": 0.01, "regulate": True, "rhythm": "controller"},
        "unsampled generator": {"regulate": True},
    }
    for make in FIVE_PLANTS:
        design = partial(psas.synthesize, make(), period=2, amplitude=0.5)
        for name, chosen in options.items():
            yield f"thorough {make.__name__} {name}", partial(design, **chosen)
    for name, (make, levels, wanted) in shapes.SWITCHED.items():
        switched = partial(psas.synthesize_on_off, make(), levels, **wanted)
        yield f"thorough {name}", switched
        if "period" in wanted:
            yield f"thorough {name} sampled", partial(switched, dt=wanted["period"] / 200)
    actuated = ct.ss(np.zeros((2, 2)), np.eye(2), np.eye(2), 0)
    yield "thorough realized", partial(psas.realize, paper_system(), actuated)
    tradeoff = partial(psas.effort_tradeoff, machines.mass_spring(), period=2, amplitude=0.5)
    yield "thorough tradeoff", tradeoff


def record(folder, pattern=""):
    """Write a file for each case that has none yet, so that several processes can share a run."""
    Path(folder).mkdir(parents=True, exist_ok=True)
    for cases in (thorough_cases, shape_cases, machine_cases, random_cases, published_cases):
        for name, make in cases():
            path = Path(folder, re.sub(r"\W+", "_", name) + ".json")
            if re.search(pattern, name) and not path.exists():
                path.touch()
                path.write_text(json.dumps(facts_of_case(make, cases is thorough_cases)))


def difference(old, new):
    """Return how two facts differ, or an empty string."""
    if old is None or new is None:
        return "" if old == new else f"{old!r:.300} -> {new!r:.300}"
    if isinstance(old, str):
        old_lines = without_generated_names(old).splitlines()
        new_lines = without_generated_names(new).splitlines()
        changed = [line for line in difflib.ndiff(old_lines, new_lines) if line[0] in "+-"]
        return "".join(f"\n    {line}" for line in changed)
    if np.shape(old) != np.shape(new):
        return f"shape {np.shape(old)} -> {np.shape(new)}"
    gap = np.abs(np.subtract(old, new)).max()
    size = np.abs(old).max()
    return "" if gap <= SAME * size else f"moved by {gap:.2g} of {size:.2g}"


def compare(old_folder, new_folder):
    counts = Counter()
    seconds = np.zeros(2)
    for path in sorted(Path(new_folder).glob("*.json")):
        texts = [Path(old_folder, path.name).read_text(), path.read_text()]
        if not all(texts):
            print(f"{path.stem}: unfinished")
            continue
        old, new = map(json.loads, texts)
        counts["cases"] += 1
        for step in sorted(old | new):
            before = old.get(step, {})
            after = new.get(step, {})
            seconds += before.pop("seconds", 0), after.pop("seconds", 0)
            for fact in sorted(before | after):
                if change := difference(before.get(fact), after.get(fact)):
                    counts[f"changes of {fact.split()[0]}"] += 1
                    print(f"{path.stem}, {step}, {fact}: {change}")
    print(dict(counts), f"seconds {seconds[0]:.0f} -> {seconds[1]:.0f}")


if __name__ == "__main__":
    {"record": record, "compare": compare}[sys.argv[1]](*sys.argv[2:])
