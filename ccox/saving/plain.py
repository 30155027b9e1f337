"""Values as plain data, which depends on no library's way of pickling its own objects.

Plain data is None, booleans, numbers, text, bytes, lists, and dicts with text keys. Anything
else becomes a dict whose "type" says how to rebuild it. These forms belong to the saved format.
"""

import datetime
import importlib
import pickle
import sys
from types import ModuleType
from typing import Any, NoReturn, TypeVar

import numpy as np
import pandas as pd

from ccox.errors import CcoxError

State = dict[str, Any]
T = TypeVar("T")


class Unavailable:
    """Stands in for a function of the user's that could not be saved or restored."""

    def __init__(self, name: str, form: dict[str, Any]) -> None:
        self._name, self.form = name, form

    def __call__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise CcoxError(
            f"The formula uses `{self._name}`, which could not be restored with the fit. Supply "
            f'it when loading, as in load(path, context={{"{self._name}": {self._name}}}).'
        )


def to_plain(value: Any) -> Any:
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        return value.item()
    if value is None or type(value) in (bool, int, float, str, bytes):
        return value
    if type(value) is list:
        return [to_plain(item) for item in value]
    if type(value) is tuple:
        return {"type": "tuple", "items": to_plain(list(value))}
    if type(value) is dict:
        return {
            "type": "dict",
            "items": [[to_plain(key), to_plain(item)] for key, item in value.items()],
        }
    if isinstance(value, np.ndarray | np.generic):
        content = to_plain(value.ravel().tolist()) if value.dtype.kind == "O" else value.tobytes()
        return {
            "type": "array",
            "dtype": value.dtype.str,
            "shape": list(value.shape),
            "content": content,
        }
    if isinstance(value, pd.Index):
        return _plain_index(value)
    if value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, datetime.date):
        kind = "timestamp" if isinstance(value, datetime.datetime) else "date"
        return {"type": kind, "text": value.isoformat()}
    return _plain_object(value)


def _plain_index(index: pd.Index) -> dict[str, Any]:
    form = {"type": "index", "names": to_plain(list(index.names))}
    if isinstance(index, pd.RangeIndex):
        return form | {"range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.MultiIndex):
        return form | {
            "levels": [_plain_index(index.get_level_values(k)) for k in range(index.nlevels)]
        }
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        return form | {"values": to_plain(index.tz_convert(None).to_numpy()), "zone": str(index.tz)}
    return form | {"values": to_plain(index.to_numpy())}


def _plain_object(value: Any) -> dict[str, Any]:
    """The caller's own objects: by name if they can be imported, and otherwise by value."""
    if isinstance(value, Unavailable):
        return value.form
    if isinstance(value, ModuleType):
        return {"type": "import", "module": value.__name__, "name": None}
    module, name = getattr(value, "__module__", None), getattr(value, "__name__", "")
    module = "numpy" if isinstance(value, np.ufunc) and module is None else module
    if module != "__main__" and getattr(sys.modules.get(module or ""), name, None) is value:
        return {"type": "import", "module": module, "name": name}
    import cloudpickle

    try:
        content = cloudpickle.dumps(value)
    except Exception:  # it may hold anything, such as an open file
        content = None
    return {
        "type": "pickle",
        "python": list(sys.version_info[:2]),
        "content": content,
        "code": callable(value),
    }


def from_plain(form: Any, name: str = "") -> Any:
    """Undo `to_plain`. `name` is what to call the value should it prove `Unavailable`."""
    if isinstance(form, list):
        return [from_plain(item, name) for item in form]
    if not isinstance(form, dict):
        return form
    match form["type"]:
        case "tuple":
            return tuple(from_plain(form["items"], name))
        case "dict":
            return {
                from_plain(key): from_plain(item, name or str(key)) for key, item in form["items"]
            }
        case "array" if isinstance(form["content"], bytes):
            return np.frombuffer(form["content"], form["dtype"]).reshape(form["shape"]).copy()[()]
        case "array":
            return np.fromiter(from_plain(form["content"], name), object).reshape(form["shape"])
        case "index":
            return _index(form).set_names(from_plain(form["names"]))
        case "timestamp":
            return pd.Timestamp(form["text"])
        case "date":
            return datetime.date.fromisoformat(form["text"])
    return _object(form, name)


def _index(form: dict[str, Any]) -> pd.Index:
    if "range" in form:
        return pd.RangeIndex(*form["range"])
    if "levels" in form:
        return pd.MultiIndex.from_arrays(list(map(_index, form["levels"])))
    index = pd.Index(from_plain(form["values"]), tupleize_cols=False)
    return index.tz_localize("UTC").tz_convert(form["zone"]) if "zone" in form else index


def _object(form: dict[str, Any], name: str) -> Any:
    try:
        if form["type"] == "import":
            module = importlib.import_module(form["module"])
            return module if form["name"] is None else getattr(module, form["name"])
        # Compiled code from another version of Python could crash this one.
        if not form["code"] or form["python"] == list(sys.version_info[:2]):
            return pickle.loads(form["content"])
    except Exception:  # whatever went wrong, the rest of the fit must still open
        pass
    return Unavailable(name, form)


def dump_fields(item: object, keys: tuple[str, ...]) -> State:
    return {key: to_plain(getattr(item, key)) for key in keys}


def load_fields(kind: type[T], state: State, keys: tuple[str, ...], **others: Any) -> T:
    """A field that an older format lacks takes its default."""
    return kind(**{key: from_plain(state[key]) for key in keys if key in state}, **others)
