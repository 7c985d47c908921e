"""The counterpart of a cycle in a slightly different system."""

from dataclasses import replace

from psas_control.cycles.cycle import LimitCycle, isolated_cycle
from psas_control.cycles.search.fate import fate_of
from psas_control.model.systems.system import SwitchingSystem

SWITCHES = 1024


def continued(cycle: LimitCycle, system: SwitchingSystem) -> LimitCycle | None:
    """Return the cycle with the same modes nearby, in a system with the same regions; or None."""
    if cycle.sliding.any():
        # Where a slide ends moves with the dynamics, so only a run can say where that is.
        found = fate_of(system, cycle.switch_states[0], most_switches=SWITCHES).cycle
    else:
        found = isolated_cycle(replace(cycle._orbit, system=system))
    return found if found is not None and found.mode_sequence == cycle.mode_sequence else None
