"""Compare `cycle_margins` with exact figures for a pure delay, and with a stepped loop."""

import numpy as np

import psas_control as psas
from psas_control.evaluation.methods.delayed import DelayedLoop
from psas_control.evaluation.reports.margins import PADE_ORDERS
from tests.evaluation.delayed_loop import half_period, late_growth, linear_margins
from tests.plants import FIVE_PLANTS


def main():
    for plant in FIVE_PLANTS:
        design = psas.synthesize(plant(), period=2, amplitude=0.5)
        margins = psas.cycle_margins(design)
        loop, dwells = DelayedLoop(design.cycle, PADE_ORDERS[-1]), design.cycle.dwell_times
        for share in np.linspace(0.02, 0.8, 40):
            dwells = loop.orbit_near(dwells, share * margins.delay).dwell_times
        exact = half_period(design, 0.8 * margins.delay, dwells[0])
        growths = [late_growth(design, share * margins.delay) for share in (0.95, 1.05)]
        print(f"{plant.__name__}: delay {margins.delay:.7g} ± {margins.delay_error:.1g}")
        print(f"  {margins.reasons[2]}")
        print(f"  against the linear loop: {margins.delay / linear_margins(design)[1] - 1:.2g}")
        print(f"  period at 80 % of it, against Tsypkin's sum: {dwells[0] / exact - 1:.2g}")
        print(f"  growth of a stepped run at 95 % and 105 %: {growths[0]:.3g}, {growths[1]:.3g}")


if __name__ == "__main__":
    main()
