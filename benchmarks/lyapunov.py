"""The Lyapunov proof on corner plants and random relay loops, and regions under an input limit."""

import collections
import sys
import time
import warnings

import numpy as np

import psas_control as psas
from tests.plants import cart_pendulum, corners, dc_motor
from tests.proof.relay_loops import converge_clipped, fates, random_relay, starts_around

CART, MOTOR = {"period": 3, "amplitude": 0.2}, {"period": 2, "amplitude": 0.5}


def example_motor(inertia=2e-3, friction=1e-3, constant=0.05, resistance=2.0, inductance=5e-3):
    return dc_motor(inertia, friction, constant, resistance, inductance)


def timed_proof(system):
    start = time.perf_counter()
    return bool(psas.certify(system, search=False)), time.perf_counter() - start


def corner_plants():
    sweep = {"frequency": 2, "amplitude": 0.5, "offset": 1}
    for plant, wanted in [(cart_pendulum, CART), (dc_motor, MOTOR), (example_motor, sweep)]:
        design = psas.synthesize(plant(), **wanted)
        cases = {
            "±20 %": (design, 0.2),
            "±20 %, observer": (psas.output_feedback(design), 0.2),
            "±5 %, duty 0.4": (psas.synthesize(plant(), **wanted, duty=0.4), 0.05),
        }
        for name, (each, share) in cases.items():
            loops = [psas.closed_loop(other, each) for other in corners(plant, share)]
            proved, seconds = np.transpose(list(map(timed_proof, loops)))
            print(
                f"{plant.__name__}, {name}: {proved.sum():.0f} of {len(loops)} proved, "
                f"{loops[0].nstates} states, at most {seconds.max():.2f} s"
            )


def relays(count=500):
    tally, seconds = collections.Counter(), []
    for seed in range(count):
        is_proved, spent = timed_proof(system := random_relay(seed))
        seen = ["no cycle", "one cycle", "several fates"][min(fates(system, seed), 2)]
        tally[seen, "proved" if is_proved else "not proved"] += 1
        seconds.append(spent)
        if is_proved and seen != "one cycle":
            print(f"seed {seed} is proved, yet shows {seen}")
    print(dict(tally), f"median {np.median(seconds):.2f} s, at most {max(seconds):.2f} s")


def regions(members=1000):
    design = psas.synthesize(cart_pendulum(), **CART)
    cycle = design.cycle.states(np.linspace(0, 3, 601)).T
    for factor in (1.5, 2, 5):
        limit = factor * design.peak_input[0]
        region = psas.region_of_attraction(design, input_limit=limit)
        starts = starts_around(region, np.random.default_rng(0), 8 * members)
        inside, converges = region.contains(starts), converge_clipped(design, starts, limit)
        assert inside.sum() >= members
        print(
            f"limit {factor} × peak: holds the cycle: {region.contains(cycle).all()}; "
            f"{converges[inside].sum()} of {inside.sum()} members converge; they are "
            f"{inside.sum() / converges.sum():.0%} of the {converges.sum()} starts that do"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", psas.PsasWarning)
    for study in sys.argv[1:] or ["corner_plants", "relays", "regions"]:
        globals()[study]()
