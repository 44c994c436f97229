"""Write a file so that an interruption leaves the earlier one whole."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import FileError, InnobayesError


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path beside `path`, which takes its place if the block succeeds."""
    target = Path(path).expanduser()
    if not target.parent.is_dir():
        raise FileError(f"Cannot write {target}: the folder {target.parent} does not exist.")
    temporary = target.parent / f".{target.name}.{secrets.token_hex(4)}.tmp"
    try:
        yield temporary
        # Otherwise a power cut may keep the new name and lose the new content.
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        temporary.replace(target)
    except InnobayesError:
        raise
    except OSError as error:
        raise FileError(f"Cannot write {target}: {error.strerror or error}") from error
    finally:
        temporary.unlink(missing_ok=True)
