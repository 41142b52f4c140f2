"""The check on the functions that users hand over."""

import inspect
from contextlib import suppress

import ufl

from rons_fem._errors import RONSError


def check_callback(function: object, name: str, *arguments: str) -> None:
    """Refuse what cannot be called with these arguments. A UFL expression only looks callable."""
    if callable(function) and not isinstance(function, ufl.core.expr.Expr | ufl.form.BaseForm):
        try:
            signature = inspect.signature(function, follow_wrapped=False)
        except (TypeError, ValueError):  # compiled functions need not have one
            return
        with suppress(TypeError):
            signature.bind(*arguments)
            return
    raise RONSError(
        f"{name} must be a function that can be called as {name}({', '.join(arguments)}), not "
        f"{function!r:.60}. Pass it uncalled, or wrap it in a lambda."
    )
