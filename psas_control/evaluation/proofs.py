"""What is proved of a design's loop, as it will run, around another plant."""

from collections.abc import Sequence

from psas_control.evaluation.loop import Loop
from psas_control.evaluation.methods.stability import is_stable
from psas_control.loops.closed_loop import closed_loop
from psas_control.model.nonlinear_plant import AnyPlant
from psas_control.model.plant import Plant
from psas_control.proof.certificate import BY_SIMULATION, Certificate
from psas_control.proof.certify import certify

NOT_BETWEEN = "A proof covers its own plant alone, and none that lies between two of them."
DRIVEN = Certificate(
    True, "proved: the loop is a stable linear system that the generator drives", theorem="linear"
)
SAMPLED = Certificate(None, "undecided: no proof covers this sampled loop")


def certificate_on(loop: Loop, plant: AnyPlant | Sequence[Plant]) -> Certificate:
    """There is no search for a counterexample."""
    if loop.is_simulated or not isinstance(plant, Plant | Sequence):
        return BY_SIMULATION
    if loop.dt is None:
        return certify(closed_loop(plant, loop.controller), search=False)
    is_driven = loop.has_regulator and isinstance(plant, Plant)
    return DRIVEN if is_driven and is_stable(plant, loop.controller, loop.dt) else SAMPLED  # type: ignore[arg-type]
