"""Safe file handling: a failed write leaves the old file whole, and a small zip cannot claim all memory."""

import os
import shutil
import tempfile
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from risk_agents._types import FilePath


def with_default_suffix(path: FilePath, suffix: str) -> Path:
    """Add `suffix` to a name that has none, as Stable-Baselines3 does. A stream such as /dev/null keeps its name."""
    return Path(path) if Path(path).suffix or _is_stream(Path(path)) else Path(f"{path}{suffix}")


def require_writable(path: Path) -> None:
    """Raise where an ordinary write would. Moving a draft into place would otherwise replace a read-only file."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give a file name.")
    if path.exists():
        if not os.access(path, os.W_OK):
            raise PermissionError(f"{path} is read-only; change its permissions, or write to another file.")
        return
    folder = next(parent for parent in path.resolve().parents if parent.exists())
    if not _takes_new_files(folder):
        raise PermissionError(f"{path} cannot be written, since {folder} is no folder that you may write to.")


@contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """Yield a draft, which becomes `path` if the block ends well. An existing file keeps its owner and permissions.

    The draft is moved into place, in one step. Where that would change more than the contents, as for a pipe or a
    colleague's file, it is copied there instead.
    """
    given = Path(path)
    require_writable(given)
    target, is_new = given.resolve(), not given.exists()
    if is_new:
        target.parent.mkdir(parents=True, exist_ok=True)
    is_beside = not _is_stream(given) and _takes_new_files(target.parent)
    draft = Path(target.parent if is_beside else tempfile.gettempdir(), f".{uuid.uuid4().hex}{given.suffix}")
    draft.touch(0o666 if is_new else 0o600, exist_ok=False)  # the umask applies
    try:
        yield draft
        with draft.open("r+b") as written:
            os.fsync(written.fileno())
        if is_beside and (not target.exists() or _copy_permissions(target, draft)):
            draft.replace(target)
        else:
            with draft.open("rb") as written, given.open("wb") as file:
                shutil.copyfileobj(written, file)
    finally:
        draft.unlink(missing_ok=True)


def _is_stream(path: Path) -> bool:
    """Whether `path` is a device, a pipe, or the file that the shell redirects this process's output to."""
    if not path.is_file():
        return path.exists() and not path.is_dir()
    return any(each.exists() and each.samefile(path) for each in (Path("/dev/stdout"), Path("/dev/stderr")))


def _takes_new_files(folder: Path) -> bool:
    return folder.is_dir() and os.access(folder, os.W_OK | os.X_OK)


def _copy_permissions(target: Path, draft: Path) -> bool:
    """Give the draft the target's owner and permissions, and return whether the system allowed that.

    The owner and group come first, so that the mode never admits another group.
    """
    old, new = target.stat(), draft.stat()
    try:
        if (old.st_uid, old.st_gid) != (new.st_uid, new.st_gid):
            os.chown(draft, old.st_uid, old.st_gid)
        with suppress(OSError, AttributeError):  # an access list from the folder, on Linux
            os.removexattr(draft, "system.posix_acl_access")
        shutil.copystat(target, draft)  # with the target's own access list
        os.utime(draft)
    except OSError:
        return False
    return True


def require_plausible_size(member: zipfile.ZipInfo, most: int) -> None:
    """Refuse a JSON or XML member that unpacks to over `most` bytes, or to over 100 times its packed size and 16 MB."""
    limit = min(most, max(100 * member.compress_size, 16_000_000))
    if member.file_size > limit:
        raise ValueError(f"{member.filename} unpacks to {member.file_size:,} bytes, past its limit of {limit:,}")
