"""Test `certify` against simulation, and against disguises, on random two-mode systems."""

import collections
import sys

import numpy as np

import psas_control as psas
from tests.analysis.two_mode_systems import disguised, distance_at_end, random_system


def main(count=600):
    tally, worst = collections.Counter(), 0.0
    for seed in range(count):
        rng = np.random.default_rng(seed)
        system = random_system(rng)
        verdict = psas.certify(system).globally_stable
        tally[verdict] += 1
        other = psas.certify(disguised(rng, system)).globally_stable
        if other is not verdict:
            tally[f"{verdict} became {other} in disguise"] += 1
            print(f"seed {seed}: {verdict} became {other}")
        if verdict:
            cycle = psas.find_limit_cycle(system)
            starts = rng.normal(size=(4, system.nstates)) * np.c_[[1e-3, 1, 1e3, 1e6]]
            worst = max(worst, *(distance_at_end(system, cycle, start) for start in starts))
    print(dict(tally))
    print(f"the furthest that a certified system's run ended from its cycle: {worst:.2g}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
