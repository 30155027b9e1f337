"""Import a library that only some users install."""

import importlib
from typing import Any

from ccox.errors import CcoxError


def require(
    module: str, extra: str, *, package: str | None = None, purpose: str = "Reading this format"
) -> Any:
    """The module, or an error that says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = package or module
        raise CcoxError(
            f'{purpose} needs {package}. Install the extra ccox[{extra}], or run "pip install '
            f'{package}".'
        ) from None
