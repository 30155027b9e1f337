"""Run a notebook, and fail if it warns or if its committed text outputs are out of date."""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def text_of(cell):
    """What a cell printed or returned. Figures differ between matplotlib releases."""
    outputs = [out for out in cell.get("outputs", []) if "image/png" not in out.get("data", {})]
    return "".join(out.get("text") or out["data"]["text/plain"] for out in outputs).split()


path = Path(sys.argv[1])
committed, fresh = (nbformat.read(path, as_version=4) for _ in range(2))
NotebookClient(fresh, timeout=600, resources={"metadata": {"path": path.parent}}).execute()
for old, new in zip(committed.cells, fresh.cells, strict=True):
    if any(out.get("name") == "stderr" for out in new.get("outputs", [])):
        sys.exit(f"{path}: a cell wrote to stderr:\n{new.source}\n{new.outputs}")
    if text_of(old) != text_of(new):
        sys.exit(f"{path}: stale output from:\n{new.source}\n{text_of(old)}\n{text_of(new)}")
print(f"{path}: ok")
