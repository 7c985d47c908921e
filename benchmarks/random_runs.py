"""The simulator against the 126-digit oracle on seeded random systems."""

import collections
import sys
import time

import numpy as np

import psas_control as psas
from tests.random_systems import KINDS, compare, random_case


def whole_run(seed):
    """Run on through any sliding, to the horizon or 40 switches, and return how the run ended."""
    modes, regions, start, horizon, _ = random_case(seed)
    system = psas.switching_system(modes, regions=regions)
    try:
        psas.switching_response(system, horizon, 0, start, max_switches=40)
    except psas.SimulationError as error:
        return " ".join(str(error).split()[:4])
    return "finished"


def main(count=1000, first=0):
    errors, endings, switches, slowest = collections.defaultdict(list), collections.Counter(), 0, 0
    for seed in range(first, first + count):
        try:
            _, compared, error = compare(seed)
        except AssertionError:
            compared, error = 0, np.inf
        if error > 1e-9:
            print(f"seed {seed} ({KINDS[seed % len(KINDS)]}): error {error:.1e}", flush=True)
        errors[KINDS[seed % len(KINDS)]].append(error)
        began = time.process_time()
        endings[whole_run(seed)] += 1
        switches, slowest = switches + compared, max(slowest, time.process_time() - began)
        if time.process_time() - began > 2:
            print(f"seed {seed}: {time.process_time() - began:.1f} s", flush=True)
    print(f"{count} systems, {switches} switches compared; slowest whole run {slowest:.2f} s")
    for kind, values in errors.items():
        print(f"{kind:18} median error {np.median(values):.1e}, worst {max(values):.1e}")
    print(dict(endings))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
