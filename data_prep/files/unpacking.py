"""Unpack an archive of any size to disk, with progress."""

import shutil
import tempfile
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from ..errors import FileError
from ..progress import progress_bar
from . import cells as files


def unpack(file: Path, folder: Callable[[], Path], progress: bool) -> Path:
    """The file's one table, in a new `folder` if need be. DuckDB reads gzipped text as it is."""
    suffix, name = file.suffix.lower(), files.inner_name(file)
    if suffix not in files.PACKED or (suffix == ".gz" and name.lower().endswith(files.TEXT)):
        return file
    target, size = folder() / name, None
    with ExitStack() as stack:
        if suffix == ".zip":
            archive = stack.enter_context(zipfile.ZipFile(file))
            member = files.table_in(archive, file.name)
            if (size := member.file_size) > shutil.disk_usage(target.parent).free:
                raise FileError(
                    f"{file.name} unpacks to {size / 1e9:.1f} GB, more than is free in "
                    f"{tempfile.gettempdir()}. Set TMPDIR to a folder on a larger disk."
                )
            packed = stack.enter_context(archive.open(member))
        else:
            packed = stack.enter_context(files.opener(file)())
        out = stack.enter_context(target.open("wb"))
        update = stack.enter_context(progress_bar(f"Unpacking {file.name}", size, show=progress))
        while block := packed.read(1 << 22):
            out.write(block)
            update(out.tell())
    return target
