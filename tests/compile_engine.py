"""Compile every variant of the engine, two at a time, into the disk cache."""

from concurrent.futures import ProcessPoolExecutor

import psas_control as psas
from tests.plants import paper_system, spring


def compile_for(oscillators):
    system = paper_system() if oscillators == 1 else psas.Network([paper_system()] * oscillators)
    psas.switching_response(system, 1)
    psas.ensemble_response(system, 1, initial_states=[[1] * system.nstates], progress=False)
    if oscillators == 1:
        design = psas.synthesize(spring(), period=2, amplitude=1, dt=0.02)
        design.controller.sample(0.02).dynamics(0, [], [0, 0])


if __name__ == "__main__":
    with ProcessPoolExecutor(2) as pool:
        list(pool.map(compile_for, (1, 2)))
