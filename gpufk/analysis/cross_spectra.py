"""What users get of a cross-spectrum: its modulus, its phase and its coherence."""

import numpy as np

from .estimate import Part


def polar(real: np.ndarray, imaginary: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The modulus, the phase and the coherence, from a cross-spectrum and the spectra of its two observables."""
    modulus, whole = np.hypot(real, imaginary), np.sqrt(np.maximum(first, 0)) * np.sqrt(np.maximum(second, 0))
    coherence = np.minimum(modulus / np.where(whole > 0, whole, np.inf), 1) ** 2
    return np.array([modulus, np.arctan2(imaginary + 0.0, real), coherence])


def parts_of_polar(values: np.ndarray, across: np.ndarray, of_coherence: np.ndarray) -> dict[str, Part]:
    """The parts, given the error of the cross-spectrum at right angles to it. A phase may be anything at worst."""
    modulus, phase, coherence = values
    is_resolved = modulus > across
    of_phase = np.where(is_resolved, np.arcsin(across / np.where(is_resolved, modulus, np.inf)), np.pi)
    return {"phase": Part(phase, of_phase), "coherence": Part(coherence, np.minimum(of_coherence, 1))}
