"""Tables inside gzip, bzip2, xz, zstd and zip files."""

import bz2
import gzip
import lzma
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

from risk_agents.tables import SUFFIXES

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

MOST_UNPACKED_BYTES = 20_000_000_000
ZIP = b"PK\x03\x04"
_OPENERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    **dict.fromkeys([b"BZh%d1AY&SY" % level for level in range(1, 10)], bz2.open),
    b"\xfd7zXZ\0": lzma.open,
    b"\x28\xb5\x2f\xfd": zstd.open,
}


def magic_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(10)


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """The file itself, or for a compressed one a temporary copy of the table, with that table's suffix."""
    magic = magic_of(path)
    opener = next((opener for start, opener in _OPENERS.items() if magic.startswith(start)), None)
    member = _table_in_zip(path) if magic.startswith(ZIP) else None
    if opener is None and member is None:
        yield path
        return
    name = member or (path.name if path.suffix.lower() in SUFFIXES else path.stem)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / f"table{PurePosixPath(name).suffix}"
        with ExitStack() as files:
            target = files.enter_context(copy.open("wb"))
            try:
                packed = opener(path) if opener else files.enter_context(zipfile.ZipFile(path)).open(member or "")
                files.enter_context(packed)
                while (block := packed.read(1 << 22)) and target.tell() <= MOST_UNPACKED_BYTES:
                    target.write(block)
            except Exception as error:  # each decompressor has its own
                raise ValueError(f"{path} is compressed, and cannot be unpacked: {error}.") from None
            if target.tell() > MOST_UNPACKED_BYTES:
                raise ValueError(f"{path} unpacks to more than {MOST_UNPACKED_BYTES:,} bytes, which is the limit.")
        yield copy


def _table_in_zip(path: Path) -> str | None:
    """None for a workbook, which is a zip file too."""
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        return None
    try:
        with zipfile.ZipFile(path) as archive:
            names = [member.filename for member in archive.infolist() if not member.is_dir()]
    except Exception as error:
        raise ValueError(f"{path} is a damaged zip file, and cannot be unpacked: {error}.") from None
    if "[Content_Types].xml" in names:
        return None
    visible = [name for name in names if not any(part.startswith((".", "__")) for part in PurePosixPath(name).parts)]
    tables = [name for name in visible if PurePosixPath(name).suffix.lower() in SUFFIXES] or visible
    if len(tables) != 1:
        raise ValueError(f"{path} must hold one table, but holds {', '.join(tables[:5]) or 'none'}; unzip it first.")
    return tables[0]
