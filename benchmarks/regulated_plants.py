"""Run designs for the published plants at other gains, with and without regulation."""

import os
import warnings
from collections import Counter

import control as ct
import numpy as np

import psas_control as psas
from benchmarks.published_plants import published_plants
from tests.machines import SAMPLES, errors_on, holds


def with_gain(plant, gain):
    return ct.ss(plant.A, gain * plant.B, plant.C, gain * plant.D)


def attempt(make, *arguments, **options):
    """Return a design or None, and whether it came with a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", psas.PsasWarning)
        try:
            return make(*arguments, **options), bool(caught)
        except psas.InfeasibleError:
            return None, True


def regulated(plant, wanted):
    design, warned = attempt(psas.synthesize, plant, **wanted, regulate=True)
    for observed in (False, True):
        if observed and design:
            design, warned = attempt(psas.output_feedback, design)
        runs = (errors_on(with_gain(plant, g), design, observed=observed) for g in (0.8, 1.2))
        yield "refused" if not design else "holds" if all(map(holds, runs)) else "fails", warned


def fixed(plant, wanted):
    design, warned = attempt(psas.synthesize, plant, **wanted)
    for observed in (False, True):
        if observed and design:
            design, warned = attempt(psas.output_feedback, design)
        if not design:
            yield "refused", warned
            continue
        runs = (errors_on(with_gain(plant, g), design, 20, observed=observed) for g in (0.95, 1.05))
        yield "oscillates" if np.max([each[1] for each in runs]) < 0.5 else "fails", warned


def main(studies=(regulated, fixed), chosen=slice(None)):
    if "PSAS_PLANTS" not in os.environ:
        print("skipped: PSAS_PLANTS does not name a file of plants")
        return
    for study in studies:
        tallies = {"states": Counter(), "observer": Counter()}
        for name, plant, wanted in list(published_plants())[chosen]:
            found = study(plant, wanted | {"dt": wanted["period"] / SAMPLES})
            verdicts = [verdict + ", with a warning" * warned for verdict, warned in found]
            print(f"{study.__name__} {name}: {' | '.join(verdicts)}", flush=True)
            for tally, verdict in zip(tallies.values(), verdicts, strict=True):
                tally[verdict] += 1
        print(study.__name__, tallies)


if __name__ == "__main__":
    main()
