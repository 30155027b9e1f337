"""Write a file whole or not at all."""

import os
import uuid
from pathlib import Path

from ccox.errors import CcoxError


def write_whole(path: str | os.PathLike[str], content: bytes) -> None:
    """Write beside the target, then move into place."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    draft = target.parent / f".{uuid.uuid4().hex}.part"
    try:
        if target.exists() and not target.is_file():  # a device or a pipe must not be replaced
            target.write_bytes(content)
            return
        try:
            draft.write_bytes(content)
            if target.exists():
                draft.chmod(target.stat().st_mode)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise CcoxError(
            f"Cannot write {path}: {error.strerror}. Check the folder and its permissions."
        ) from None
