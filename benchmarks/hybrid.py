"""The buck converter: its switches beside heyoka's, and its steady state beside ngspice's."""

import re
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import heyoka as hy
import numpy as np

import psas_control as psas
from tests.hybrid_cases import buck

CLOCK, START, PERIODS, SETTLED = 400e-6, [0.6, 12.0], 20_000, 1e-6
NETLIST = """buck
Vramp ramp 0 PULSE(3.8 8.2 0 399.999u 1n 0 400u)
Bswitch node 0 V = 10 * (1 + tanh(1e4 * (V(ramp) - 8.4 * (V(out) - 11.3))))
L1 node out 20m ic=0.6
C1 out 0 47u ic=12
R1 out 0 22
.tran {step} {end} 0 {step} uic
.measure tran tick find V(out) at={end}
.end
"""


def best(call, repeats=5):
    call()
    runs = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = call()
        runs.append(time.perf_counter() - start)
    return min(runs), result


def heyoka_buck():
    i, v, ramp = hy.make_vars("i", "v", "ramp")

    def compare(integrator, direction):
        integrator.pars[0] = direction < 0
        return True

    def tick(integrator, direction):
        integrator.state[2] = 3.8
        integrator.pars[0] = 8.4 * (integrator.state[1] - 11.3) < 3.8
        return True

    rates = [(20 * hy.par[0] - v) / 20e-3, (i - v / 22) / 47e-6, hy.expression(4.4 / CLOCK)]
    events = [
        hy.t_event(8.4 * (v - 11.3) - ramp, callback=compare),
        hy.t_event(ramp - 8.2, callback=tick),
    ]
    equations = list(zip((i, v, ramp), rates, strict=True))
    integrator = hy.taylor_adaptive(equations, np.zeros(3), t_events=events, fast_math=True)

    def run(end):
        integrator.time, integrator.state[:], integrator.pars[0] = 0.0, [*START, 3.8], 0.0
        integrator.reset_cooldowns()
        integrator.propagate_until(end)
        return integrator.state[:2].copy()

    return run


def switches():
    system, peer, end = buck(), heyoka_buck(), (PERIODS + 0.1) * CLOCK
    ours, run = best(lambda: psas.switching_response(system, [0, end], 0, START))
    theirs, state = best(lambda: peer(end))
    count, gap = len(run.switch_times), np.abs(state / run.x[:, -1] - 1).max()
    print(
        f"a switch: {1e6 * ours / count:.2f} µs; heyoka {1e6 * theirs / count:.2f} µs, "
        f"{theirs / ours:.1f} times; the final states differ by {gap:.0e}"
    )


def steady_state():
    ours, cycle = best(lambda: psas.find_limit_cycle(buck(), START))
    print(f"the steady state, from a new system: {1e3 * ours:.0f} ms")
    if not shutil.which("ngspice"):
        print("ngspice is not installed (Debian's package is ngspice), so it is skipped")
        return
    periods = int(np.ceil(np.log(SETTLED) / np.log(np.abs(cycle.multipliers[0]))))
    for steps in (400, 4000):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "buck.cir"
            path.write_text(NETLIST.format(step=CLOCK / steps, end=periods * CLOCK))
            theirs, text = best(lambda path=path: subprocess.getoutput(f"ngspice -b {path}"), 2)
        error = abs(float(re.search(r"tick\s*=\s*(\S+)", text)[1]) - cycle.switch_states[0, 1])
        print(
            f"  ngspice, {periods} periods of {steps} steps: {1e3 * theirs:.0f} ms, "
            f"{theirs / ours:.1f} times, and {error:.0e} V off"
        )


if __name__ == "__main__":
    switches()
    steady_state()
    seconds, branch = best(lambda: psas.continue_cycle(buck, 20, 33), 2)
    print(f"the branch from 20 to 33 V: {seconds:.2f} s, {len(branch.cycles)} cycles")
