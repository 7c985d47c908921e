"""The public calls beside their peers, in one run. Name sections to run only those."""

import os
import platform
import subprocess
import sys
import tempfile
import time
import tracemalloc
from functools import partial
from importlib.metadata import version

import numpy as np

import psas_control as psas
from benchmarks import peers, release, workloads
from tests.plants import PAPER_PERIOD

HEYOKA_TOLERANCES = (None, 1e-15, 1e-14, 1e-13, 1e-12)
SLOW_PEER_SWITCHES = 200


def best_times(calls, repeats=5):
    """Interleave the calls, so that a noisy moment hits all alike."""
    seconds = np.full(len(calls), np.inf)
    for _ in range(repeats):
        for index, call in enumerate(calls):
            began = time.perf_counter()
            call()
            seconds[index] = min(seconds[index], time.perf_counter() - began)
    return seconds


def peak_bytes(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def error(states, expected):
    return np.abs(states[-1] - expected).max() / np.abs(expected).max()


def horizon_of(workload, switches):
    """Return a time in the middle of the arc after so many switches."""
    try:
        psas.switching_response(
            workload.system, [0, 1e12], 0, workload.start, max_switches=switches
        )
    except psas.SimulationError as stop:
        return (stop.time + stop.response.switch_times[-1]) / 2
    raise AssertionError("the workload stopped switching")


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def slow_peer(solve, workload, times, expected):
    began = time.perf_counter()
    miss = error(solve(workload.start, times), expected)
    return f"{(time.perf_counter() - began) / SLOW_PEER_SWITCHES * 1e6:.0f} ({miss:.0e})"


def switches(count=200_000):
    """Microseconds for each switch, with the relative error of the final state."""
    row("workload", "psas", "heyoka", "heyoka, tuned", "ratio", "DOP853", "input_output_response")
    for make in (workloads.paper, workloads.slow_focus, workloads.relay, workloads.matsuoka):
        workload = make()
        long, short = (np.array([0, horizon_of(workload, n)]) for n in (count, SLOW_PEER_SWITCHES))
        expected = workloads.reference(workload, long[-1])
        solvers = [peers.psas_solver(workload.system)]
        solvers += [peers.heyoka_solver(workload.description, tol) for tol in HEYOKA_TOLERANCES]
        errors = [error(solve(workload.start, long), expected) for solve in solvers]
        calls = [lambda s=solve, w=workload, t=long: s(w.start, t) for solve in solvers]
        costs = best_times(calls, 3) / count * 1e6
        # heyoka's best is its fastest tolerance whose error is at most twice ours.
        fair = [k for k in range(1, len(solvers)) if k == 1 or errors[k] <= 2 * errors[0]]
        best = min(fair, key=costs.item)
        cells = [f"{costs[k]:.2f} ({errors[k]:.0e})" for k in (0, 1, best)]
        cells.append(f"{costs[best] / costs[0]:.1f}")
        expected = workloads.reference(workload, short[-1])
        cells.append(slow_peer(peers.scipy_solver(workload.description), workload, short, expected))
        if workload.system.hysteresis:
            cells.append("cannot")
        else:
            cells.append(
                slow_peer(peers.control_solver(workload.system), workload, short, expected)
            )
        row(make.__name__, *cells)


def transients(starts=200, count=40):
    """Microseconds for each switch of runs that have not settled: the first 40, from 200 starts."""
    row("workload", "psas", "heyoka", "ratio")
    for make in (workloads.relay, workloads.matsuoka):
        workload = make()
        times = np.array([0, horizon_of(workload, count)])
        spread = np.random.default_rng(0).uniform(0.5, 1.5, (starts, len(workload.start)))
        points, heyoka = workload.start * spread, peers.heyoka_solver(workload.description)
        calls = [
            partial(
                psas.ensemble_response, workload.system, times, initial_states=points, workers=1
            ),
            lambda solve=heyoka, p=points, t=times: [solve(point, t) for point in p],
        ]
        ours, theirs = best_times(calls) / (starts * count) * 1e6
        row(make.__name__, f"{ours:.2f}", f"{theirs:.2f}", f"{theirs / ours:.1f}")


def outputs():
    """Milliseconds for 100 periods of the paper's example on a grid."""
    workload = workloads.paper()
    row("points", "psas", "heyoka", "DOP853", "input_output_response")
    solvers = [
        peers.psas_solver(workload.system),
        peers.heyoka_solver(workload.description),
        peers.scipy_solver(workload.description),
        peers.control_solver(workload.system),
    ]
    expected = workloads.reference(workload, 100 * PAPER_PERIOD)
    for points in (2000, 1_000_000):
        times = np.linspace(0, 100 * PAPER_PERIOD, points)
        used = solvers if points == 2000 else solvers[:3]
        calls = [lambda s=solve, t=times: s(workload.start, t) for solve in used]
        costs = [*best_times(calls[:2], 300 if points == 2000 else 5), *best_times(calls[2:], 2)]
        cells = [
            f"{1e3 * c:.3g} ({error(call(), expected):.0e})"
            for c, call in zip(costs, calls, strict=True)
        ]
        row(str(points), *cells, f"heyoka ÷ psas {costs[1] / costs[0]:.1f}")
    times = np.linspace(0, 100 * PAPER_PERIOD, 2000)
    fresh = best_times(
        [lambda: peers.psas_solver(workloads.paper().system)(workload.start, times)], 20
    )
    print(f"2,000 points on a new system, set-up included: {1e3 * fresh[0]:.3g} ms")


def starts(count=10_000):
    """Seconds for 100 periods from each of 10,000 starts."""
    workload, times = workloads.paper(), np.array([0, 100 * PAPER_PERIOD])
    points = np.random.default_rng(0).normal(0, 3, (count, 2))
    heyoka = peers.heyoka_solver(workload.description)

    def ours(workers):
        return psas.ensemble_response(
            workload.system, times, initial_states=points, workers=workers
        )

    ours(1)
    one, two = best_times([lambda: ours(1), lambda: ours(2)], 7)
    (theirs,) = best_times([lambda: [heyoka(point, times) for point in points]], 1)
    print(f"one core {one:.3f}, two {two:.3f} ({one / two:.2f} times); heyoka on one {theirs:.1f}")


def ring():
    """Seconds for 100 periods of a ring of 100, and each solver's distance from heyoka's result."""
    workload, times = workloads.ring(), np.array([0, 100 * PAPER_PERIOD])
    began = time.perf_counter()
    heyoka = peers.heyoka_solver(workload.description, compact=True)
    print(f"heyoka compiles in {time.perf_counter() - began:.1f}")
    ours, scipy = peers.psas_solver(workload.system), peers.scipy_solver(workload.description)
    gap = error(ours(workload.start, times), heyoka(workload.start, times)[-1])
    costs = best_times(
        [lambda: ours(workload.start, times), lambda: heyoka(workload.start, times)], 3
    )
    (slow,) = best_times([lambda: scipy(workload.start, times / 50)], 1)
    print(
        f"psas {costs[0]:.2f} ({gap:.0e}), heyoka {costs[1]:.2f}, ratio {costs[1] / costs[0]:.1f}; "
        f"DOP853 {slow:.2f} for 2 periods"
    )


def scaling():
    """How time and peak memory grow with ten times the work."""
    workload = workloads.paper()
    solve = peers.psas_solver(workload.system)
    grids = {
        "switches": [np.array([0, n * PAPER_PERIOD / 2]) for n in (2e4, 2e5, 2e6)],
        "output points": [np.linspace(0, 100 * PAPER_PERIOD, n) for n in (10**5, 10**6, 10**7)],
    }
    for name, spans in grids.items():
        calls = [partial(solve, workload.start, times) for times in spans]
        costs, peaks = best_times(calls), list(map(peak_bytes, calls))
        time_growth, memory_growth = (np.round(np.divide(v[1:], v[:-1]), 1) for v in (costs, peaks))
        print(f"{name}: time x {time_growth}, memory x {memory_growth}, {peaks[-1] / 1e6:.0f} MB")


def ring_sizes(switches=20_000):
    """Microseconds and bytes for each further switch, in rings of 100 and of 1,000."""
    rings = [workloads.ring_network(count) for count in (100, 1000)]
    runs = [
        partial(psas.switching_response, network, [0, n / len(start) * PAPER_PERIOD], 0, start)
        for network, start in rings
        for n in (switches, 5 * switches)
    ]
    counts = [len(run().switch_times) for run in runs]
    further = np.diff(np.reshape(counts, (2, 2))).ravel()
    for unit, totals in (("µs", 1e6 * best_times(runs, 3)), ("bytes", list(map(peak_bytes, runs)))):
        small, large = np.diff(np.reshape(totals, (2, 2))).ravel() / further
        print(f"{small:.3g} and {large:.3g} {unit}, ratio {large / small:.2f}")


FIRST_CALL = """
import time, control
began = time.perf_counter()
import psas_control as psas
psas.switching_response(psas.{}, 10)
print(time.perf_counter() - began)
"""
PAPER = """switching_system(
    [([[-3, 1], [3, -2]], [3, -3]), ([[-4, 1], [-3, 0.25]], [5, 0.75])], ([1, 0], 0)
)"""
NEURON = (
    "hybrid_system([([[-1]], [2])], [psas.Transition(0, 0, guard=([1], 1), reset=([[0]], [0]))])"
)


def first_calls(folder, systems):
    """Return the seconds for each system in a new process, the first with nothing compiled."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTHONPATH": str(folder)}
        commands = [[sys.executable, "-c", FIRST_CALL.format(system)] for system in systems]
        options = {"cwd": folder, "env": environment, "stderr": subprocess.DEVNULL}
        return [float(subprocess.check_output(command, **options)) for command in commands]


def start_up(repeats=3):
    """Seconds beyond `import control`: the first call ever, and then later processes."""
    with tempfile.TemporaryDirectory() as old:
        trials = {
            "now (first, later, later with transitions)": (release.ROOT, [PAPER, PAPER, NEURON])
        }
        if release.unpack(old):
            trials["release (first, later)"] = (old, [PAPER, PAPER])
        rounds = [[first_calls(*trial) for trial in trials.values()] for _ in range(repeats)]
    for name, seconds in zip(trials, zip(*rounds, strict=True), strict=True):
        print(name, np.min(seconds, axis=0).round(2))


def run_sections(sections):
    packages = ", ".join(
        f"{name} {version(name)}" for name in ("numba", "heyoka", "scipy", "control")
    )
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, {packages}")
    for section in sections:
        if section.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print(f"\n{section.__name__}: {section.__doc__}")
            section()


if __name__ == "__main__":
    run_sections([switches, transients, outputs, starts, ring, ring_sizes, scaling, start_up])
