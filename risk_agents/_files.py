"""Care with files: a failed write leaves the old one whole, and a small zip cannot claim all memory."""

import os
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from risk_agents._types import FilePath


@contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """Yield a draft beside `path`, and move it into place if the block ends well."""
    target = Path(path).resolve()
    if target.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give a file name.")
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        yield draft
        with draft.open("r+b") as written:
            os.fsync(written.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def require_plausible_size(member: zipfile.ZipInfo, most: int) -> None:
    """For JSON or XML, which no honest writer shrinks a hundredfold."""
    limit = min(most, max(100 * member.compress_size, 16_000_000))
    if member.file_size > limit:
        raise ValueError(f"{member.filename} unpacks to {member.file_size:,} bytes, past its limit of {limit:,}")
