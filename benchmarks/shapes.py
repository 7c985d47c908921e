"""Several outputs, waveforms and on/off inputs, each measured by an independent run."""

import itertools
import sys
import time
import warnings

import numpy as np

import psas_control as psas
from tests.machines import Digital, Machine, closed_run
from tests.synthesis.shapes import cases
from tests.synthesis.shapes.oracle import steady


def tally(name, error_of, count=100):
    errors, start = [], time.perf_counter()
    for seed in range(count):
        try:
            errors.append(error_of(seed))
        except psas.InfeasibleError as refusal:
            print(f"  seed {seed}: {refusal}")
    print(
        f"{name}: {len(errors)} of {count} certified, {np.sum(np.array(errors) <= 1e-6)} within "
        f"1e-6, worst {max(errors):.2g}; {time.perf_counter() - start:.0f} s"
    )


def several():
    def error_of(seed):
        plant, wanted = cases.random_several(seed)
        design = psas.synthesize(plant, **wanted)
        assert design.certificate
        return cases.error_of_several(plant, design, **wanted)

    tally("several outputs", error_of)
    for name, (plant, wanted) in cases.MACHINES.items():
        run = steady(plant(), psas.synthesize(plant(), **wanted).controller, wanted["period"])
        ratios = np.abs(run.u).max(axis=(0, 2)) / cases.sine_inputs(plant(), **wanted)
        print(f"  {name}: each peak over a sine's {ratios.round(2)}")


def waveforms():
    print("plant | waveform | modes | error, % | regulated, at gains 0.8 and 1.2, % | seconds")
    for (name, (plant, period)), shape in itertools.product(
        cases.FOLLOWERS.items(), cases.WAVEFORMS
    ):
        waveform, dt, start = cases.WAVEFORMS[shape], period / 200, time.perf_counter()
        design = psas.synthesize_waveform(plant(), waveform, period=period)
        middle = time.perf_counter()
        held = psas.synthesize_waveform(plant(), waveform, period=period, dt=dt, regulate=True)
        seconds = f"{middle - start:.1f}, {time.perf_counter() - middle:.1f}"
        assert psas.certify(design.system) and psas.certify(held.system)
        error, errors = steady(plant(), design.controller, period).distance(waveform), []
        for gain in (0.8, 1.2):
            machine = Machine(plant(), dt)
            machine.held[:, -1] *= gain
            y = closed_run(machine, Digital(held.controller.sample(dt)), 50 * 200)[0][0]
            errors.append(f"{100 * cases.sampled_distance(y, waveform, 200):.2f}")
        modes = len(design.system.modes)
        print(f"{name} | {shape} | {modes} | {100 * error:.2f} | {', '.join(errors)} | {seconds}")


def on_off():
    def error_of(plant, levels, wanted):
        design = psas.synthesize_on_off(plant, levels, **wanted)
        assert design.certificate
        return cases.error_of_on_off(plant, design, wanted)

    tally("on/off", lambda seed: error_of(*cases.random_on_off(seed)))
    for name, (plant, levels, wanted) in cases.SWITCHED.items():
        print(f"  {name}: {error_of(plant(), levels, wanted):.2g}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", psas.PsasWarning)
    for study in sys.argv[1:] or ["several", "waveforms", "on_off"]:
        globals()[study]()
