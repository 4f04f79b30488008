"""An NV centre's ground state: its levels by diagonalisation, and a shot by its propagators."""

import numpy as np

from qmag_nav.arrays import Array

# In the basis m_s = +1, 0, -1.
_SZ = np.diag([1.0, 0.0, -1.0])
_SX = np.array([[0.0, 1.0, 0.0], [1.0, 0.0, 1.0], [0.0, 1.0, 0.0]]) / np.sqrt(2)
_OPERATORS = np.array([_SZ @ _SZ, _SZ, _SX]).reshape(3, 9)


def transitions_hz(splitting_hz: Array, along_hz: Array, across_hz: Array, to_ms: Array) -> Array:
    """From m_s = 0 to `to_ms`, in H = D·Sz² + along·Sz + across·Sx. Arguments broadcast."""
    strengths = np.stack(np.broadcast_arrays(splitting_hz, along_hz, across_hz), axis=-1)
    levels = np.linalg.eigvalsh((strengths @ _OPERATORS).reshape(*strengths.shape[:-1], 3, 3))
    return np.where(to_ms * along_hz > 0, levels[..., 2], levels[..., 1]) - levels[..., 0]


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
