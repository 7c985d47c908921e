"""Test `certify` against simulation, disguises and perturbations, on random systems."""

import collections

import control as ct
import numpy as np

import psas_control as psas
from psas_control.proof.certify import _by_structure
from tests.proof.two_mode_systems import (
    disguised,
    distance_at_end,
    observer_loop,
    random_system,
)


def proof_of(system):
    """The verdict of the theorems alone, which spares the search where they do not apply."""
    return _by_structure(system, None).verdict


def two_mode_systems(count):
    tally, worst = collections.Counter(), 0.0
    for seed in range(count):
        rng = np.random.default_rng(seed)
        system = random_system(rng)
        verdict = proof_of(system)
        tally[verdict] += 1
        tally["changed by a disguise"] += proof_of(disguised(rng, system)) is not verdict
        cycle = verdict and psas.find_limit_cycle(system)
        for size in (1e-3, 1, 1e3, 1e6) if verdict else ():
            start = size * rng.normal(size=system.nstates)
            try:
                worst = max(worst, distance_at_end(system, cycle, start))
                tally["runs"] += 1
            except psas.SimulationError as error:
                tally[f"runs stopped: {str(error)[:40]}"] += 1
    print(dict(tally))
    print(f"the furthest that a certified system's run ended from its cycle: {worst:.2g}")


def designs(count, orders):
    tally = collections.Counter()
    for seed in range(count):
        rng, n = np.random.default_rng(seed), orders[seed % len(orders)]
        A, B, C = rng.normal(size=(n, n)), rng.normal(size=(n, 1)), rng.normal(size=(1, n))
        try:
            design = psas.synthesize(ct.ss(A, B, C, 0), period=2, amplitude=1)
        except psas.InfeasibleError:
            tally["refused"] += 1
            continue
        perturbed = ct.ss(A * (1 + 1e-6 * rng.normal(size=A.shape)), B, C, 0)
        tally["certified"] += proof_of(design.system) is True
        tally["with an observer"] += proof_of(observer_loop(design)) is True
        tally["perturbed"] += proof_of(psas.closed_loop(perturbed, design.controller)) is True
    print(f"{count} plants of {orders[0]} to {orders[-1]} states: {dict(tally)}")


def main():
    two_mode_systems(1000)
    designs(180, range(3, 9))
    designs(60, range(9, 13))


if __name__ == "__main__":
    main()
