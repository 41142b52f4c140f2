"""A right-hand side, given as a UFL form or as a function, for the drivers."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import ufl

from rons_fem._callbacks import check_callback
from rons_fem._collective import together
from rons_fem._driver import Driver

#: The linear form `f` of `M u' = f`, one for each Function, or `rhs(t)` that returns `u'`.
Rhs: TypeAlias = ufl.Form | Sequence[ufl.Form | None] | Callable[[float], Any]


def right_hand_side(driver: Driver, rhs: Rhs) -> Callable[[float, bool], np.ndarray]:
    """A function of the time, and of whether to correct, that gives the present state's rate."""
    if callable(rhs) and not isinstance(rhs, ufl.form.BaseForm | ufl.core.expr.Expr):
        with together(driver.comm):
            check_callback(rhs, "rhs", "t")

        def given(t: float, correct: bool) -> np.ndarray:
            x = driver.read(lambda: rhs(t), "What the right-hand side returns")
            return driver.rate(x, None, correct)

        return given
    assemble = driver.compile(rhs, "The right-hand side")

    def assembled(t: float, correct: bool) -> np.ndarray:
        f = assemble()
        return driver.rate(np.zeros_like(f), f, correct)

    return assembled
