"""Whether a run is certain to rest on the faces at which its switches have piled up.

The switches must close in on the place where those faces meet, and a slide must hold the state
there. Other states may move on, if no mode's push on the faces depends on that motion. The run then
meets the same pushes for ever, and they have just been seen to bring it back.
"""

import numpy as np

from psas_control.base.arrays import Array
from psas_control.engine.history import History
from psas_control.engine.switching import zeno
from psas_control.engine.switching.choice import Chooser
from psas_control.engine.switching.regimes import snapped
from psas_control.engine.switching.sliding import on_face

NEAR = 1e-3  # The run must be this near each face, beside the furthest that it has been.


def resting_place(history: History, time: float, trusted: int) -> tuple[int, Array] | None:
    """Return where a run comes to rest after its switches pile up at `time` (Zeno behaviour).

    The result is ``(code, state)``, where `code` identifies the sliding motion at the resting
    state. The result is None if the run is not certain to rest. Only the first `trusted` arcs are
    used, because rounding error dominates the later arcs.
    """
    catalogue = history.catalogue
    layout = catalogue.layout
    if len(layout.parts) > 1 or layout.jumps or not zeno.closes_in(history, time, trusted):
        return None
    arcs = history.arcs
    switches = history.switch_arcs
    last_switches = switches[switches < trusted][-zeno.TAIL :]
    is_in_pile = time - arcs.time[last_switches] <= zeno.SHRUNK * time
    rows = np.unique(arcs.guard[last_switches[is_in_pile] - 1])
    if not len(rows) or rows[0] < 0:
        return None
    faces = np.array([catalogue.guard(row) for row in rows])
    state = history.sample(np.array([min(time, history.end_time)])).states[0]
    distances = np.abs(np.vstack([arcs.state, state]) @ faces[:, :-1].T + faces[:, -1])
    if (distances[-1] > NEAR * distances.max(axis=0)).any():
        return None
    state = _on_faces(state, faces, layout.states_of(0))
    if state is None:
        return None
    chooser = Chooser(catalogue, history.end_codes, 0, state, np.abs(state))
    admission = chooser.choose(None)
    if admission is None or not chooser.holds_for_ever(admission.regime, faces):
        return None
    return admission.regime.code, state


def _on_faces(state: Array, faces: Array, own: slice) -> Array | None:
    """Return `state` moved onto the intersection of the surfaces `faces`.

    Return None if the surfaces do not intersect.
    """
    independent = []
    remaining = faces
    sizes = 8 * np.abs(faces)
    for index in range(len(faces)):
        face = remaining[index]
        if face[own].any():
            independent.append(face)
            remaining, sizes = on_face(remaining, sizes, face, own)
    if remaining.any():
        return None
    # Each face is free of the states that those before it were solved for, so these stay put.
    for face in independent[::-1]:
        is_pivot = np.arange(len(state)) == np.abs(face[own]).argmax()
        state = snapped(state, is_pivot.astype(float), face)
    return state
