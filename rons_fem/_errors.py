"""What the package raises and warns."""

import sys
import warnings
from pathlib import Path


class RONSError(Exception):
    """Base of every error that the package raises. The message names the cause and the mend."""


class RONSWarning(UserWarning):
    """A likely mistake, such as a quantity that does not behave as an invariant."""


def warn(text: str) -> None:
    """Give a `RONSWarning` that points at the user's call."""
    frame, depth = sys._getframe(), 1
    while frame.f_back and Path(frame.f_code.co_filename).is_relative_to(Path(__file__).parent):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(f"RONS: {text}", RONSWarning, stacklevel=depth)
