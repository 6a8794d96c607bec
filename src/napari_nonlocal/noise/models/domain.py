"""What a noise model hands to a method."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Domain:
    """A (T, Z, Y, X) block of an image, in the form in which it is filtered.

    Attributes
    ----------
    values
        What is averaged. Its noise has a standard deviation of 1, or of `sigma`.
    sigma
        The standard deviation of each value, where the noise is still uneven.
    compared
        What patches are compared on, if not on `values`. Its noise is 1, whatever `sigma` is.
    precision
        A factor on each squared difference of `compared`, taken at the candidate patch.
    padding
        True where the detector cannot have made the values, which must come back unchanged.
    """

    values: np.ndarray
    sigma: np.ndarray | None = None
    compared: np.ndarray | None = None
    precision: np.ndarray | None = None
    padding: np.ndarray | None = None
