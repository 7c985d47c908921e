"""A switching affine system whose modes are listed."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from psas_control.base.arrays import Array
from psas_control.base.checks import Labels
from psas_control.base.report import Section
from psas_control.base.stand_in import warn_if_standing_in
from psas_control.engine.layout import Layout, Part
from psas_control.model.systems.mode import Mode, as_mode
from psas_control.model.systems.partition import Partition, Partitioned, as_partition
from psas_control.model.systems.piecewise import PiecewiseSystem


class SwitchingSystem(Partitioned, PiecewiseSystem):
    """Affine modes and the rule that selects the active mode. Build one with `switching_system`.

    Attributes
    ----------
    modes : tuple of Mode
        The dynamics, ``x' = modes[i].A @ x + modes[i].b``.
    """

    def __init__(
        self,
        modes: Sequence[Mode],
        partition: Partition,
        *,
        states: Labels = None,
        inputs: Labels = None,
        outputs: Labels = None,
        name: str | None = None,
    ) -> None:
        if not isinstance(partition, Partition):
            raise TypeError("build a SwitchingSystem with switching_system(modes, surface)")
        self._modes = tuple(modes)
        self._partition = partition
        super().__init__(sizes_of(modes[0]), name, states=states, inputs=inputs, outputs=outputs)

    @property
    def modes(self) -> tuple[Mode, ...]:
        return self._modes

    def _build_layout(self) -> Layout:
        return Layout([part_of(self.modes, self._partition)])

    def _mode_at(self, x: Array, v: Array) -> Mode:
        index = self._locate(x, "system", self.name)
        if self.surface is not None and self.surface.normal @ x == self.surface.offset:
            # Definition 1's rule on the surface; a closed loop stays in mode 0 if that can go on.
            first, second = (self.surface.normal @ (m.A @ x + m.b + m.B @ v) for m in self.modes)
            is_closed_loop = len(self.modes[0].K) > 0
            drift = first if is_closed_loop else first + second
            index = int(second > 0 and drift > 0)
        return self.modes[index]

    def _describe(self) -> tuple[str, list[Section]]:
        return f"SwitchingSystem {self.name}", [*describe_modes(self), self._partition.describe()]


def sizes_of(mode: Mode) -> dict[str, int]:
    """Return a dict of the mode's numbers of "states", "inputs" and "outputs"."""
    return {"states": len(mode.A), "inputs": mode.B.shape[1], "outputs": len(mode.C)}


def part_of(modes: Sequence[Mode], partition: Partition | None) -> Part:
    """Return the modes and their regions as a `Part`, the arrays that the simulator uses.

    Without a partition, each mode's region is the whole state space.
    """
    everywhere = (np.zeros((0, len(modes[0].A) + 1)),) * len(modes)
    return Part(
        fields=tuple(np.column_stack([m.A, m.B, m.b]) for m in modes),
        outputs=tuple(np.column_stack([m.C, m.D, m.c]) for m in modes),
        controls=tuple(np.column_stack([m.K, np.eye(len(m.K), m.B.shape[1]), m.d]) for m in modes),
        guards=partition.guards if partition else everywhere,
        has_memory=bool(partition and partition.hysteresis),
    )


def describe_modes(system: Any) -> list[Section]:
    """Return printable tables of a system's signal names and its modes."""
    signals = [
        (f"{kind}s", getattr(system, f"{kind}_labels")) for kind in ("state", "input", "output")
    ]
    modes = [(index, mode.b, mode.A) for index, mode in enumerate(system.modes)]
    return [Section(signals), Section(modes, ("mode", "b", "A"), "Modes: x' = A x + b")]


def switching_system(
    modes: Sequence[Any],
    surface: Any = None,
    *,
    regions: Any = None,
    hysteresis: float = 0,
    states: Labels = None,
    inputs: Labels = None,
    outputs: Labels = None,
    name: str | None = None,
) -> SwitchingSystem:
    """Build a switching affine system, ``x' = A[i] x + b[i]`` in mode i.

    Parameters
    ----------
    modes : list
        Each is ``(A, b)``, ``(StateSpace, b)`` or a `Mode`. A `StateSpace` brings its inputs,
        outputs and signal names; otherwise the outputs are the states.
    surface : (normal, offset), optional
        For two modes: mode 0 is active where ``normal @ x <= offset``.
    regions : list of (H, h), optional
        Instead of a surface: mode i is active where ``H @ x <= h``. Regions may be unbounded and
        need not cover the space. Their interiors must not overlap.
    hysteresis : float, optional
        Mode 0 lasts until ``normal @ x`` rises to ``offset + hysteresis``. Mode 1 lasts until
        ``normal @ x`` falls to ``offset - hysteresis``.
    states, inputs, outputs, name : optional
        Signal names and the system's name, as in python-control.

    Returns
    -------
    SwitchingSystem

    See Also
    --------
    hybrid_system : With resets, timers and clocks.
    closed_loop : From a plant and its gains.

    Notes
    -----
    Two region boundaries that agree to about 1e-13 count as one, so rounding leaves no gap between
    adjacent regions. If you type a common boundary with only a few digits, use the same digits in
    both regions.

    References
    ----------
    The manual: ``docs/simulation.md``.

    Hanke and Stursberg, "On the Design of Limit Cycles of Planar Switching Affine Systems",
    arXiv:2303.16505.

    Examples
    --------
    >>> modes = [([[-3, 1], [3, -2]], [3, -3]), ([[-4, 1], [-3, 0.25]], [5, 0.75])]
    >>> system = psas.switching_system(modes, surface=([1, 0], 0))
    >>> round(psas.find_limit_cycle(system).period, 2)
    3.45
    """
    checked, names = as_modes(modes, states=states, inputs=inputs, outputs=outputs)
    partition = as_partition(surface, regions, hysteresis, len(checked), len(checked[0].A))
    return SwitchingSystem(checked, partition, name=name, **names)


def as_modes(modes: Any, **given: Labels) -> tuple[tuple[Mode, ...], dict[str, Any]]:
    """Return the user's modes as `Mode` objects, and a dict of signal names.

    The names are those in `given`, or else those of a `StateSpace` among the modes.
    """
    if not isinstance(modes, list | tuple) or not modes:
        raise TypeError(f"modes must be a list of (A, b) pairs, received {modes!r:.60}")
    checked, labels = zip(*(as_mode(mode, index) for index, mode in enumerate(modes)), strict=True)
    check_alike(checked)
    names: dict[str, Any] = next(filter(None, labels), {})
    names = names | {kind: value for kind, value in given.items() if value is not None}
    if "outputs" not in names and all(_shows_states(mode) for mode in checked):
        names["outputs"] = names.get("states", [f"x[{i}]" for i in range(len(checked[0].A))])
    return checked, names


def check_alike(modes: Sequence[Mode]) -> None:
    """Raise ValueError unless all modes have the same numbers of signals."""
    sizes = [(len(mode.A), mode.B.shape[1], len(mode.C), len(mode.K)) for mode in modes]
    for index, size in enumerate(sizes):
        if size != sizes[0]:
            raise ValueError(
                f"mode {index} has (states, inputs, outputs, controls) = {size} but mode 0 has "
                f"{sizes[0]}; give every mode the same signals"
            )


def _shows_states(mode: Mode) -> bool:
    """Return whether a mode's outputs are exactly its states."""
    return np.array_equal(mode.C, np.eye(len(mode.A))) and not (mode.c.any() or mode.D.any())


def as_system(sys: Any, name: str = "sys") -> Any:
    """Return `sys` if it is a switched system, and otherwise its attribute ``sys.system``."""
    system = sys if isinstance(sys, PiecewiseSystem) else getattr(sys, "system", None)
    if not isinstance(system, PiecewiseSystem):
        raise TypeError(
            f"{name} must be a SwitchingSystem, received {type(sys).__name__}; "
            "build one with switching_system, closed_loop or synthesize"
        )
    warn_if_standing_in(sys)
    return system
