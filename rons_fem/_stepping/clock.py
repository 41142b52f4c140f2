"""Times and steps, which users give as numbers or keep in a Constant."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from dolfinx import fem


def number(given: float | fem.Constant) -> float:
    """The present value. Anything else than one real number raises `TypeError` or `ValueError`."""
    value = given.value if isinstance(given, fem.Constant) else given
    if np.imag(value):
        raise ValueError(f"{value} is not real")
    return float(np.real(value))


def set_time(clock: float | fem.Constant | None, t: float) -> None:
    """Keep the user's Constant current, if there is one."""
    if isinstance(clock, fem.Constant):
        clock.value = t


@contextmanager
def restoring(clock: float | fem.Constant | None, t: float) -> Iterator[None]:
    """Go back to the time `t` if the block fails."""
    try:
        yield
    except BaseException:
        set_time(clock, t)
        raise
