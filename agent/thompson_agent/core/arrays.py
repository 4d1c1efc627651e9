"""Names for the arrays that the packages pass around."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Flags = NDArray[np.bool_]
Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Times = NDArray[np.int64]
"""In milliseconds: since the epoch, or between two moments."""
