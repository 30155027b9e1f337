"""The caller's own functions and objects, which a formula may use and so a saved fit must keep.

Bytecode from another version of Python can crash this one, and it can hide anywhere in a pickle:
in an attribute, a class, or a second pickle within the first. So a pickle from another version
is opened only if every part of it is of a kind that is known to be data.
"""

import enum
import importlib
import importlib.util
import io
import pickle
import sys
from types import ModuleType
from typing import Any, NoReturn

import numpy as np

from ccox.errors import CcoxError

_DATA_PACKAGES = {
    *("collections", "datetime", "dateutil", "decimal", "fractions", "math", "numpy", "pandas"),
    *("pathlib", "pyarrow", "pytz", "re", "scipy", "uuid", "zoneinfo"),
}
_DATA_NAMES = {
    "builtins": {
        *("bool", "bytearray", "bytes", "complex", "dict", "float", "frozenset", "getattr", "int"),
        *("list", "object", "range", "set", "slice", "str", "tuple"),
    },
    "copyreg": {"_reconstructor"},
    "types": {"SimpleNamespace"},
}
_HOOKS = ("__setstate__", "__reduce__", "__reduce_ex__", "__getnewargs__", "__getnewargs_ex__")
#: How cloudpickle and dill mark bytecode. It shows even in a pickle held as bytes.
_CODE_MARKS = (b"CodeType", b"_create_code")


class Unavailable:
    """Stands in for something of the user's that could not be saved or restored.

    Every use is an error. A comparison that was merely false would change predictions quietly.
    """

    def __init__(self, name: str, form: Any) -> None:
        self._name, self._form = name, form

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise CcoxError(
            f"The formula uses `{self._name}`, which could not be restored with the fit. Supply "
            f'it when loading, as in load(path, context={{"{self._name}": {self._name}}}).'
        )

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):  # libraries probe for these
            raise AttributeError(name)
        self._refuse()

    __hash__ = object.__hash__


for _use in (
    *("call", "getitem", "iter", "contains", "len", "bool", "float", "int", "array", "neg"),
    *("eq", "ne", "lt", "le", "gt", "ge"),
    *(side + op for side in ("", "r") for op in ("add", "sub", "mul", "truediv", "pow", "mod")),
):
    setattr(Unavailable, f"__{_use}__", Unavailable._refuse)


class Restored(dict[str, Any]):
    """A formula's variables, where even looking up a lost one is an error.

    pandas ignores errors when it searches a list, so a stand-in that got into one would go unseen.
    """

    def __getitem__(self, name: str) -> Any:
        value = super().__getitem__(name)
        return value._refuse() if isinstance(value, Unavailable) else value


def _interpreter() -> dict[str, Any]:
    """What bytecode depends on. Format 1 recorded only the first."""
    return {
        "python": list(sys.version_info[:2]),
        "bytecode": f"{sys.implementation.name} {importlib.util.MAGIC_NUMBER.hex()}",
    }


def dump_object(value: Any) -> dict[str, Any]:
    """By name if it can be imported, and otherwise by value."""
    if isinstance(value, Unavailable):
        return value._form
    if isinstance(value, ModuleType):
        return {"type": "import", "module": value.__name__, "name": None}
    module, name = getattr(value, "__module__", None), str(getattr(value, "__name__", ""))
    module = "numpy" if isinstance(value, np.ufunc) and module is None else module
    if module != "__main__" and getattr(sys.modules.get(module or ""), name, None) is value:
        return {"type": "import", "module": module, "name": name}
    import cloudpickle

    try:
        content = cloudpickle.dumps(value)
    except Exception:  # it may hold anything, such as an open file
        content = None
    return {"type": "pickle", "content": content, "code": callable(value), **_interpreter()}


def load_object(form: dict[str, Any]) -> Any:
    """Undo `dump_object`. It may raise anything."""
    if form["type"] == "import":
        module = importlib.import_module(form["module"])
        return module if form["name"] is None else getattr(module, form["name"])
    if all(form.get(key, own) == own for key, own in _interpreter().items()):
        return pickle.loads(form["content"])
    if form["code"] or any(mark in form["content"] for mark in _CODE_MARKS):
        raise pickle.UnpicklingError("code from another version of Python")
    return _DataOnly(io.BytesIO(form["content"])).load()


class _DataOnly(pickle.Unpickler):
    """Opens known kinds of data, and importable classes whose instances are just attributes."""

    def find_class(self, module: str, name: str) -> Any:
        if module.startswith("cloudpickle") and name == "_builtin_type":
            return lambda kind: self.find_class("types", kind)
        found = super().find_class(module, name)
        if module.partition(".")[0] in _DATA_PACKAGES or name in _DATA_NAMES.get(module, ()):
            return found
        if isinstance(found, type) and module not in ("builtins", "types"):
            plain = all(getattr(found, h, None) is getattr(object, h, None) for h in _HOOKS)
            if plain or issubclass(found, enum.Enum) or hasattr(found, "_fields"):
                return found
        raise pickle.UnpicklingError(f"{module}.{name} might rebuild code")
