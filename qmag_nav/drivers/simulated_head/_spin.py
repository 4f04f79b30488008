"""An NV centre's ground state: its levels by diagonalisation, and a shot by its propagators."""

import numpy as np

from qmag_nav.arrays import Array

# In the basis m_s = +1, 0, -1.
_SZ = np.diag([1.0, 0.0, -1.0])
_SX = np.array([[0.0, 1.0, 0.0], [1.0, 0.0, 1.0], [0.0, 1.0, 0.0]]) / np.sqrt(2)
_OPERATORS = np.array([_SZ @ _SZ, _SZ, _SX]).reshape(3, 9)
_IY = np.array([[0.0, 1.0, 0.0], [-1.0, 0.0, 1.0], [0.0, -1.0, 0.0]]) / np.sqrt(2)  # times -i
# Of ¹⁴N. The last is its gyromagnetic ratio over the electron's.
_ACROSS_COUPLING_HZ, _QUADRUPOLE_HZ, _NUCLEAR_RATIO = -2.70e6, -5.01e6, 3.077 / 28_032


def transitions_hz(splitting_hz: Array, along_hz: Array, across_hz: Array, to_ms: Array) -> Array:
    """From m_s = 0 to `to_ms`, in H = D·Sz² + along·Sz + across·Sx. Arguments broadcast."""
    strengths = np.stack(np.broadcast_arrays(splitting_hz, along_hz, across_hz), axis=-1)
    levels = np.linalg.eigvalsh((strengths @ _OPERATORS).reshape(*strengths.shape[:-1], 3, 3))
    return np.where(to_ms * along_hz > 0, levels[..., 2], levels[..., 1]) - levels[..., 0]


def mixed_transitions_hz(
    splitting_hz: Array, along_hz: Array, across_hz: Array, to_ms: Array, coupling_hz: float
) -> Array:
    """The same with all nine levels of the electron and ¹⁴N, for m_I = +1, 0 and -1.

    The arguments are columns. `coupling_hz` is the hyperfine coupling along the axis.
    """
    one, square = np.eye(3), _SZ @ _SZ
    hamiltonians = (
        splitting_hz[..., None] * np.kron(square, one)
        + along_hz[..., None] * (np.kron(_SZ, one) - _NUCLEAR_RATIO * np.kron(one, _SZ))
        + across_hz[..., None] * (np.kron(_SX, one) - _NUCLEAR_RATIO * np.kron(one, _SX))
        + coupling_hz * np.kron(_SZ, _SZ)
        + _ACROSS_COUPLING_HZ * (np.kron(_SX, _SX) - np.kron(_IY, _IY))
        + _QUADRUPOLE_HZ * np.kron(one, square)
    )
    levels, states = np.linalg.eigh(hamiltonians)
    named = np.take_along_axis(levels, np.abs(states).argmax(axis=2), axis=1).reshape(-1, 3, 3)
    return np.where(to_ms > 0, named[:, 0], named[:, 2]) - named[:, 1]


def chance_of_ms_0(
    detuning_hz: Array,
    free_s: Array,
    second_phase_rad: Array,
    *,
    pulse_s: float,
    pulse_area_rad: float,
    coherence: Array,
) -> Array:
    """After two square pulses with a free time between them, in the frame of the drive.

    The spin gets back to m_s = 0 by two paths, staying twice or flipping twice, and `coherence`
    is how well they still interfere.
    """
    off_rad = 2 * np.pi * detuning_hz * pulse_s
    turn_rad = np.hypot(pulse_area_rad, off_rad)
    stay = np.cos(turn_rad / 2) + 1j * off_rad / turn_rad * np.sin(turn_rad / 2)
    flip = -1j * pulse_area_rad / turn_rad * np.sin(turn_rad / 2)
    stayed = stay * stay
    flipped = flip * flip * np.exp(-1j * (2 * np.pi * detuning_hz * free_s + second_phase_rad))
    return abs(stayed) ** 2 + abs(flipped) ** 2 + 2 * coherence * (stayed * flipped.conj()).real
