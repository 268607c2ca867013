"""Unpacking a compressed file (gzip, bzip2, xz, zstd or zip), and decoding a text file in blocks of whole lines."""

import json
import re
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, BinaryIO

from xopen import xopen

from risk_agents._checks import warn
from risk_agents.tables import SUFFIXES

MOST_UNPACKED_BYTES = 20_000_000_000
ZIP = b"PK\x03\x04"
_BLOCK_SIZE = 1 << 23
_UNDECODED = re.compile("[\0\udc80-\udcff]")


def magic_of(path: Path) -> bytes:
    """The first four bytes, which tell a file's format."""
    with path.open("rb") as file:
        return file.read(4)


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """Yield the file itself, or for a compressed one a temporary copy of its table, with that table's suffix."""
    # A browser may unpack a download and leave its suffix. Given a file without a name, xopen goes by the content.
    with path.open("rb") as named, open(named.fileno(), "rb", closefd=False) as file, ExitStack() as stack:
        member = _table_in_zip(path) if magic_of(path) == ZIP else None
        try:
            stream = stack.enter_context(_decompressing(file, member))
            table = path
            if stream is not file:
                folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
                table = folder / f"table{_inner_suffix(path, member)}"
                _copy(stream, table)
        except Exception as error:  # each decompressor has its own type of error
            raise ValueError(f"{path} is compressed, and cannot be unpacked: {error}.") from None
        yield table


def _decompressing(file: BinaryIO, member: str | None) -> IO[bytes]:
    return zipfile.ZipFile(file).open(member) if member else xopen(file, "rb", threads=0)


def _inner_suffix(path: Path, member: str | None) -> str:
    """The suffix of the table inside, such as `.csv` for `log.csv.gz`."""
    if member:
        return PurePosixPath(member).suffix
    return path.suffix if path.suffix.lower() in SUFFIXES else PurePosixPath(path.stem).suffix


def _copy(stream: IO[bytes], path: Path) -> None:
    with path.open("wb") as target:
        while block := stream.read(1 << 22):
            target.write(block)
            if target.tell() > MOST_UNPACKED_BYTES:
                raise ValueError(f"it holds more than {MOST_UNPACKED_BYTES:,} bytes, which is the limit")


def _table_in_zip(path: Path) -> str | None:
    """The name of the archive's one table. None for a workbook, which is a zip file too."""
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


def read_blocks(path: Path, source: str, encoding: str | None, quoted: bool) -> Iterator[tuple[int, str]]:
    """Yield each block's first line number and text. With `quoted`, a block does not end inside quotes."""
    encoding = encoding or _encoding_of(path, source)
    line = 1
    try:
        with path.open(encoding=encoding, errors="surrogateescape") as file:
            while block := file.read(_BLOCK_SIZE) + file.readline():
                if quoted and block.count('"') % 2:
                    block += _lines_to_closing_quote(file)
                block = block.replace("\ufeff", "").rstrip("\x1a\0")
                if ("\0" in block or not block.isascii()) and (found := _UNDECODED.search(block)):
                    row = line + block.count("\n", 0, found.start())
                    raise _not_text(f"{source}, row {row}", encoding, found[0])
                yield line, block if block.endswith("\n") else block + "\n"
                line += block.count("\n")
    except LookupError:
        raise ValueError(f"Unknown encoding {encoding!r}; try utf-8, utf-16 or cp1252.") from None
    except UnicodeError:
        raise _not_text(source, encoding) from None


def _lines_to_closing_quote(file: IO[str]) -> str:
    """Read on to the line that closes an open quote. A stray quote is never closed, so the search has a limit."""
    lines: list[str] = []
    while len(lines) < 1000 and (line := file.readline()):
        lines.append(line)
        if line.count('"') % 2:
            break
    return "".join(lines)


def _encoding_of(path: Path, source: str) -> str:
    """A Unicode encoding, or else Windows-1252. A statistical detector would garble short texts in UTF-8."""
    with path.open("rb") as file:
        if (encoding := json.detect_encoding(file.peek(4))) != "utf-8":
            return encoding
        blocks = iter(lambda: file.read(_BLOCK_SIZE) + file.readline(), b"")
        accented = next((block for block in blocks if not block.isascii()), b"")
    if not accented or not accented.decode(errors="ignore").isascii():
        return "utf-8"
    warn(
        f"{source} is not UTF-8, so it is read as Windows-1252. "
        "If names look wrong, give the code page, as in encoding='cp1251' (--encoding)."
    )
    return "cp1252"


def _not_text(where: str, encoding: str, character: str = "") -> ValueError:
    cause = "a NUL byte" if character == "\0" else f"a byte that is not {encoding.upper()}"
    return ValueError(
        f"{where}: {cause}, so the file is damaged, is no text, or has another encoding. Save it as CSV in UTF-8, "
        "or name its own, as in encoding='gbk' (--encoding)."
    )
