"""Turning a file's bytes into blocks of whole lines."""

import codecs
from collections.abc import Iterator
from pathlib import Path

from risk_agents._checks import warn

_BLOCK_SIZE = 1 << 23
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it begins with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def detect_encoding(path: Path, source: str) -> str:
    with path.open("rb") as file:
        head = file.read(4096)
        for mark, encoding in _MARKS:
            if head.startswith(mark):
                return encoding
        even, odd = head[::2].count(0), head[1::2].count(0)
        if max(even, odd) > len(head) // 4 > 2 * min(even, odd):
            return "utf-16-le" if odd > even else "utf-16-be"
        file.seek(0)
        line, stray_line, has_utf8 = 1, 0, False
        while block := (file.read(_BLOCK_SIZE) + file.readline()).rstrip(b"\0"):
            if (at := block.find(0)) >= 0:
                raise ValueError(
                    f"{source}, row {line + block[:at].count(10)}: a NUL byte, so the file is damaged or is no text. "
                    "Save the table as CSV, TSV, JSON Lines, Parquet or xlsx."
                )
            if not block.isascii():
                has_utf8 = has_utf8 or not block.decode(errors="ignore").isascii()
                try:
                    block.decode()
                except UnicodeDecodeError as error:
                    stray_line = stray_line or line + block[: error.start].count(10)
            line += block.count(10)
    if stray_line and has_utf8:
        raise ValueError(
            f"{source}, row {stray_line}: a byte that is not UTF-8, in a file that elsewhere is. Mend it, or if the "
            "file uses another code page, name that, as in encoding='gbk' (--encoding)."
        )
    if stray_line:
        warn(
            f"{source} is not UTF-8, so it is read as Windows-1252. "
            "If names look wrong, give the code page, as in encoding='cp1251' (--encoding)."
        )
    return "cp1252" if stray_line else "utf-8"


def read_blocks(path: Path, source: str, encoding: str | None, quoted: bool) -> Iterator[tuple[int, str]]:
    """Each block with the number of its first line. With `quoted`, a block does not end inside quotes."""
    encoding = encoding or detect_encoding(path, source)
    line = 1
    try:
        with path.open(encoding=encoding) as file:
            while block := file.read(_BLOCK_SIZE) + file.readline():
                is_open = quoted and block.count('"') % 2
                rest: list[str] = []
                while is_open and len(rest) < 1000 and (more := file.readline()):
                    rest.append(more)
                    is_open ^= more.count('"') % 2
                block = (block + "".join(rest)).replace("\ufeff", "").rstrip("\x1a\0")
                yield line, block if block.endswith("\n") else block + "\n"
                line += block.count("\n")
    except LookupError:
        raise ValueError(f"Unknown encoding {encoding!r}; try utf-8, utf-16 or cp1252.") from None
    except UnicodeError as error:
        raise ValueError(
            f"{source} cannot be decoded as {encoding} ({error}). Save it as UTF-8, or give encoding= (--encoding)."
        ) from None
