"""The measured figures of phase responses and networks.

Run all with ``python -m benchmarks.networks``, or name some of: response, tongues, gaits,
agreement, designs.
"""

import sys
import time

import numpy as np

import psas_control as psas
from psas_control.networks.patterns.pattern import design_pattern
from psas_control.phase.entrainment import entrainment
from psas_control.phase.kick import kick_response
from tests import published
from tests.networks.gaits import GAITS, STRIDES, gait_errors
from tests.networks.reference import diffusion, integrated, ring
from tests.plants import FIVE_PLANTS, PAPER_PERIOD, PAPER_START, dc_motor, paper_system, spring


def gaits():
    print(f"Gaits after {STRIDES} strides, from 100 states uniform within `size` times the swing")
    studies = [(dc_motor, 2), (dc_motor, 100)] + [(p, 2) for p in FIVE_PLANTS if p is not dc_motor]
    for plant, size in studies:
        leg = psas.synthesize(plant(), period=1, amplitude=0.3)
        for name, lags in GAITS.items():
            lag, period = gait_errors(leg, lags, 100, size)
            reached = ((lag <= 5e-3) & (period <= 1e-3)).sum()
            print(
                f"  {plant.__name__:18} size {size:3}  {name:6} {reached:3} reached; "
                f"worst lag error {lag.max():.1e}, period error {period.max():.1e}"
            )


def response():
    print("Phase response: error against the published value, and against kicks of 1e-6")
    for name, case in published.CASES.items():
        for known in (cycle for cycle in case["cycles"] if cycle["stable"]):
            cycle = psas.find_limit_cycle(published.build(name), known["switch_states"][0])
            value = psas.phase_response(cycle)(0)[:, 0]
            error = np.abs(value / known["phase_response_after_first_switch"] - 1).max()
            kicks = "attracts too weakly"
            if abs(cycle.multipliers[0]) < 0.999:
                times = cycle.period * (np.arange(50) + 0.5) / 50
                kicked = kick_response(cycle, 1e-6 * np.ptp(cycle.states(times), axis=1), times)
                worst = np.abs(kicked.shifts - kicked.linear_shifts).max()
                kicks = f"{worst / np.abs(kicked.shifts).max():.1e}"
            print(f"  {name:36} {error:.1e}  {kicks}")


def tongues():
    print("Locking range under a sine: error of the width, and of the worse edge's detuning")
    cases = {
        "spring": entrainment(psas.synthesize(spring(), period=2, amplitude=0.5)),
        "paper": entrainment(paper_system(), direction=[0, 1]),
        "relay": entrainment(published.build("goncalves_sixth_order_hysteresis")),
        "mckean": entrainment(published.build("mckean"), direction=[1, 0]),
    }
    for name, tongue in cases.items():
        for width in (0.01, 0.04, 0.2):
            strength = 1e-6 * width * tongue.frequency / np.ptp(tongue.predicted_range(1e-6))
            predicted, simulated = (
                np.subtract(method(strength), tongue.frequency)
                for method in (tongue.predicted_range, tongue.simulated_range)
            )
            print(
                f"  {name:7} width {width:4.0%}  {np.ptp(predicted) / np.ptp(simulated) - 1:+.2%}  "
                f"{np.abs(predicted / simulated - 1).max():.2%}"
            )


def ring_start(count):
    return np.tile(PAPER_START, count) + np.random.default_rng(0).standard_normal(2 * count)


def agreement():
    network, start = psas.couple(paper_system(), ring(100), 0.1), ring_start(100)
    run = psas.switching_response(network, [0, 5 * PAPER_PERIOD], initial_state=start)
    links = diffusion(ring(100), 0.1 * np.eye(2))
    end, switch_times = integrated(network.systems, links, start, 5 * PAPER_PERIOD)
    print(
        f"Ring of 100 against DOP853 over 5 periods, {len(switch_times)} switches: "
        f"state {np.abs(np.array(run.states)[:, -1] - end).max():.1e}, "
        f"switch times {np.abs(run.switch_times - switch_times).max():.1e}"
    )


def designs():
    print("design_pattern for a travelling wave of motors: processor time")
    leg = psas.synthesize(dc_motor(), period=1, amplitude=0.3)
    for count in (4, 20, 50):
        began = time.process_time()
        pattern = design_pattern(leg, np.arange(count) / count)
        seconds = time.process_time() - began
        print(f"  {count:3}: {seconds:5.1f} s, reached from {pattern.arrivals} of {pattern.trials}")


def main():
    studies = {f.__name__: f for f in (response, tongues, gaits, agreement, designs)}
    for name in sys.argv[1:] or studies:
        studies[name]()


if __name__ == "__main__":
    main()
