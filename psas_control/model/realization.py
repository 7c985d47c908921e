"""States for a transfer function, checked against its frequency response.

Users' gains refer to the states of ``ct.ss(plant)``, so those are kept wherever they are right.
But that conversion has absolute tolerances, and in small units it loses states and coefficients.
"""

import warnings
from collections.abc import Iterator

import control as ct
import numpy as np
import scipy.signal
from scipy.sparse.csgraph import connected_components

from psas_control.base.arrays import EPS, Array, ComplexArray
from psas_control.base.checks import as_array
from psas_control.base.errors import warn
from psas_control.base.linalg import balancing, poles_of, rescaled
from psas_control.base.report import show
from psas_control.model.channels import (
    Channel,
    channels_of,
    enough_states,
    fewest_unstable_states,
    hidden_poles,
)

# The relative error that is allowed in each channel's frequency response.
STRICT = 1e-9  # Where states may have been lost.
LOOSE = 1e-6  # Where none has.
SPLIT = 1e-4  # The same with repeated poles, which `ct.ss` matches between channels only roughly.
DEPTH = 1e-6  # Where none has, a gain counts as at least this share of its channel's peak.
LEAK = 1e-3  # A channel this small beside the others, times the error allowed, counts as zero.
RANK_TOLERANCES = (1e-6, 1e-8, 1e-10, 1e-12, 1e-14)  # Each is tried, and its result checked.
OFF_AXIS = 0.3 + 1j  # Times a pole's size, this is clear of an undamped resonance.


def realization(plant: ct.TransferFunction, name: str) -> ct.StateSpace:
    """Return a state-space form of a transfer function, checked to be finite and proper.

    Warn if a zero cancels a pole that does not decay. `name` names the plant in messages.
    """
    for numerator, denominator in zip(plant.num_array.flat, plant.den_array.flat, strict=True):
        as_array(np.concatenate([numerator, denominator]), name)
        if len(numerator) > len(denominator):
            raise ValueError(f"{name} has more zeros than poles; give a proper transfer function")
    channels = channels_of(plant)
    hidden = hidden_poles(channels)
    if hidden:
        warn(
            f"in {name}, a zero cancels the pole at {', '.join(map(show, hidden))}, which does not "
            "decay. If the real plant has that mode, it may grow unseen, and no figure or proof "
            "covers it; give a StateSpace with all the states. If it does not, use plant.minreal()"
        )
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", scipy.signal.BadCoefficients)  # The result is checked.
        usual = ct.ss(plant)
        if not any(each.order for each in channels):
            return usual
        if plant.issiso():
            own = _companion_form(channels, usual.D.shape)
            is_right = _suits_one_channel(usual, channels[0])
        else:
            if _misfit(usual, channels) <= STRICT:
                return usual
            own = _from_groups(channels, usual.D.shape)
            allowed = SPLIT if any(each.has_repeated_pole for each in channels) else LOOSE
            is_whole = usual.nstates >= own.nstates or _has_every_pole(usual, channels)
            is_right = is_whole and _misfit(usual, channels, DEPTH) <= allowed
    return usual if is_right else ct.ss(own, inputs=plant.input_labels, outputs=plant.output_labels)


def _suits_one_channel(system: ct.StateSpace, channel: Channel) -> bool:
    """Return whether `system` has the same frequency response as the SISO `channel`."""
    if system.nstates == channel.order:
        return _misfit(system, [channel], DEPTH) <= LOOSE
    # A state may only be dropped if even the poles that are all but zero do not miss it.
    rates = np.abs(np.roots(channel.denominator))
    return bool(system.nstates) and _misfit(system, [channel], 0, rates[rates > 0]) <= STRICT


def _has_every_pole(system: ct.StateSpace, channels: list[Channel]) -> bool:
    """Return whether `system` has every nonzero pole of `channels`, and enough states.

    The number of states must be at least the order of each channel.
    """
    poles = np.concatenate([each.poles for each in channels])
    poles = poles[poles != 0]
    gaps = np.abs(poles_of(system.A) - poles[:, None]).min(axis=1, initial=np.inf)
    has_order = all(system.nstates >= each.order for each in channels)
    # Two unstable poles may be too near each other for the gaps to show that one is lost.
    has_unstable = (poles_of(system.A).real > 0).sum() >= fewest_unstable_states(channels)
    return has_order and has_unstable and bool((gaps <= SPLIT * np.abs(poles)).all())


def _misfit(
    system: ct.StateSpace,
    channels: list[Channel],
    depth: float = 0,
    more_rates: Array | None = None,
) -> float:
    """Return the largest relative error in the frequency response of `system`.

    It is compared with `channels` near the corner frequencies and near `more_rates`. Where a
    channel's gain is below the fraction `depth` of its peak, errors count for less.
    """
    rates = np.concatenate([each.rates for each in channels])
    # One rate in each quarter of an octave is enough.
    rates = np.exp2(np.unique(np.round(4 * np.log2(rates))) / 4) if len(rates) else np.ones(1)
    if more_rates is not None:
        rates = np.append(rates, more_rates)
    points = np.asarray(OFF_AXIS * rates, np.complex128)
    wanted = np.zeros((len(points), *system.D.shape), complex)
    for each in channels:
        wanted[:, each.row, each.column] = each.response(points)
    try:
        errors = np.abs(_response(system, points) - wanted)
    except np.linalg.LinAlgError:
        return np.inf
    gains = np.abs(wanted)
    sizes = gains + depth * gains.max(axis=0) + LEAK * _surrounding_sizes(gains)
    return float(np.divide(errors, sizes, out=np.zeros_like(errors), where=errors != 0).max())


def _response(system: ct.StateSpace, points: ComplexArray) -> ComplexArray:
    """Return the system's transfer matrix at the complex frequencies `points`.

    The result has shape (point, output, input). One step of iterative refinement improves it.
    """
    if not system.nstates:
        return system.D + 0 * points[:, None, None]
    units = balancing(system.A)
    shifted = points[:, None, None] * np.eye(system.nstates) - rescaled(system.A, units)
    B = system.B[None] / units[:, None]
    states = np.linalg.solve(shifted, B)
    states += np.linalg.solve(shifted, B - shifted @ states)
    return (system.C * units) @ states + system.D


def _surrounding_sizes(gains: Array) -> Array:
    """Return, for each entry of a transfer matrix, the size of the gains around it.

    Those are the gains in its row and column. An error far below that size may be just rounding,
    even if the entry itself is zero.
    """
    beside = np.minimum(gains.max(axis=1, keepdims=True), gains.max(axis=2, keepdims=True))
    inverses = np.divide(1, gains, out=np.zeros_like(gains), where=gains > 0)
    crossed = gains @ inverses.transpose(0, 2, 1) @ gains
    sizes = np.where(gains > 0, np.minimum(beside, crossed), beside)
    # An output or an input without any channel has nothing else to be compared with.
    return np.where(beside > 0, sizes, gains.max(axis=(1, 2), keepdims=True))


def _from_groups(channels: list[Channel], shape: tuple[int, int]) -> ct.StateSpace:
    """Realize each group of channels separately, and return the sum of those systems.

    Channels belong to the same group if they could share states.
    """
    links = [[first.may_share_states(second) for first in channels] for second in channels]
    count, labels = connected_components(np.array(links), directed=False)
    groups = [[channels[k] for k in np.flatnonzero(labels == label)] for label in range(count)]
    return _side_by_side([_smallest_form(group, shape) for group in groups])


def _smallest_form(channels: list[Channel], shape: tuple[int, int]) -> ct.StateSpace:
    """Try several realizations of `channels`, and return the smallest accurate one."""
    full = _companion_form(channels, shape)
    if not full.nstates:
        return full
    smallest = full
    enough = enough_states(channels)
    scaled, rate, output_units, input_units = _in_own_units(channels, shape)
    for reduced in _reductions(scaled):
        B = rate * reduced.B * input_units
        C = output_units[:, None] * reduced.C
        if reduced.nstates < smallest.nstates:
            candidate = ct.ss(rate * reduced.A, B, C, full.D)
            is_whole = reduced.nstates >= enough and _has_every_pole(candidate, channels)
            if _misfit(candidate, channels) <= (LOOSE if is_whole else STRICT):
                smallest = candidate
    return smallest


def _reductions(system: ct.StateSpace) -> Iterator[ct.StateSpace]:
    """Yield the results of `minreal` on `system`, for several state scalings and tolerances."""
    whole = np.zeros((system.nstates + 1,) * 2)
    whole[:-1, :-1] = system.A
    whole[:-1, -1] = np.abs(system.B).max(axis=1)
    whole[-1, :-1] = np.abs(system.C).max(axis=0)
    for units in (balancing(whole)[:-1], balancing(system.A), np.ones(system.nstates)):
        A = rescaled(system.A, units)
        balanced = ct.ss(A, system.B / units[:, None], system.C * units, system.D)
        yield from map(balanced.minreal, RANK_TOLERANCES)


def _in_own_units(
    channels: list[Channel], shape: tuple[int, int]
) -> tuple[ct.StateSpace, float, Array, Array]:
    """Return a companion form that is scaled to have poles and gains of magnitude near 1.

    Also return the scale factors for time, for the outputs and for the inputs. Every factor is a
    power of two.
    """
    rates = np.concatenate([each.rates for each in channels])
    rate = float(np.exp2(np.round(np.log2(rates).mean()))) if len(rates) else 1.0
    # Fit the logarithm of each channel's gain by one term for its output and one for its input.
    signals = np.eye(sum(shape))
    terms = [signals[each.row] + signals[shape[0] + each.column] for each in channels]
    gains = [np.abs(each.response(np.array([OFF_AXIS * rate]))).item() for each in channels]
    exponents = np.linalg.lstsq(np.array(terms), np.log2(np.maximum(gains, EPS**19)))[0]
    output_units, input_units = np.split(np.exp2(np.round(exponents)), [shape[0]])
    scaled = [
        each.scaled(rate, output_units[each.row] * input_units[each.column]) for each in channels
    ]
    return _companion_form(scaled, shape), rate, output_units, input_units


def _companion_form(channels: list[Channel], shape: tuple[int, int]) -> ct.StateSpace:
    """Return an exact realization of `channels`, built from blocks in companion form.

    Channels with the same input and the same denominator use the same block.
    """
    blocks: dict[tuple[int, bytes], list[Channel]] = {}
    for each in channels:
        blocks.setdefault((each.column, each.denominator.tobytes()), []).append(each)
    return _side_by_side([_companion_block(block, shape) for block in blocks.values()])


def _companion_block(channels: list[Channel], shape: tuple[int, int]) -> ct.StateSpace:
    """Return the controllable canonical form of channels with the same input and denominator."""
    first = channels[0]
    A = np.eye(first.order, k=-1)
    A[:1] = -first.denominator[1:]
    B = np.zeros((first.order, shape[1]))
    B[:1, first.column] = 1
    C = np.zeros((shape[0], first.order))
    D = np.zeros(shape)
    for each in channels:
        numerator = np.pad(each.numerator, (each.order + 1 - len(each.numerator), 0))
        C[each.row] = numerator[1:] - numerator[0] * each.denominator[1:]
        D[each.row, each.column] = numerator[0]
    return ct.ss(A, B, C, D)


def _side_by_side(systems: list[ct.StateSpace]) -> ct.StateSpace:
    """Return the sum of systems that have the same inputs and outputs."""
    return sum(systems[1:], systems[0])
