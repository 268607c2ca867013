"""The saved file: a zip of a JSON manifest and `.npy` arrays, with no pickle. The manual has the layout."""

import json
import math
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from risk_agents._files import replacing, require_plausible_size, with_default_suffix
from risk_agents._limits import MOST_MODEL_PAIRS
from risk_agents._types import FilePath
from risk_agents.labels.labels import Labels
from risk_agents.labels.values import plain
from risk_agents.storage import label_json
from risk_agents.storage.migrations import FORMAT, MIGRATIONS

_KIND = "risk-agents"
_MOST_MANIFEST_BYTES = 2_000_000_000


class FileKind(NamedTuple):
    """A kind of saved file, such as an agent's or a plan's: its name in messages, and its current format."""

    article: str
    noun: str
    format: int
    migrations: Sequence[Callable[[dict[str, Any], dict[str, Any]], None]]  # from each earlier format to the next
    other_kinds: str  # for the error about a file of another kind: how to open those

    @property
    def manifest(self) -> str:
        return f"{self.noun.split()[0]}.json"


AGENT_FILE = FileKind(
    "an",
    "agent",
    FORMAT,
    MIGRATIONS,
    "A neural agent's file opens with its class, as in RiskDQN.load, a plan's with Plan.load, InventoryPlan.load or "
    "MaintenancePlan.load, and a policy for the risk of a total with TotalPolicy.load.",
)


def zip_path(path: FilePath) -> Path:
    return with_default_suffix(path, ".zip")


class _Member:
    """An array in the file. Only its header is read until its shape is known to be the right one."""

    def __init__(self, archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> None:
        self._archive, self._info = archive, info
        with archive.open(info) as member:
            if np.lib.format.read_magic(member) != (1, 0):
                raise ValueError(f"{info.filename} has an unknown header")
            self.shape, _, self.dtype = np.lib.format.read_array_header_1_0(member)
            size = math.prod(self.shape)
            if size > MOST_MODEL_PAIRS or member.tell() + size * self.dtype.itemsize != info.file_size:
                raise ValueError(f"{info.filename} claims the shape {self.shape}, past the limit or its own size")

    def __array__(self, dtype: object = None, copy: object = None) -> NDArray[Any]:
        try:
            with self._archive.open(self._info) as member:
                return np.lib.format.read_array(member, allow_pickle=False)
        except Exception as error:  # each decompressor has its own type of error
            raise KeyError(f"{self._info.filename}: {error}") from None


@dataclass
class Saved:
    """The contents of a file that is being written or read: the manifest's `fields`, and the named arrays.

    Its methods raise `KeyError` for a missing or misshapen part, which `reading` reports as damage.
    """

    path: FilePath
    fields: dict[str, Any]
    arrays: dict[str, Any] = field(default_factory=dict)

    def put(self, prefix: str, columns: Any) -> None:
        """Add each array of a named tuple, as `prefix.field`."""
        self.arrays |= {f"{prefix}.{name}": array for name, array in columns._asdict().items()}

    def get(self, prefix: str, like: Any) -> list[Any]:
        """The arrays that `put` added. They must have the shapes and types of the named tuple `like`."""
        return [self.array(f"{prefix}.{name}", each.shape, each.dtype) for name, each in like._asdict().items()]

    def require(self, name: str, shape: tuple[int, ...], dtype: DTypeLike) -> None:
        """Check an array's shape and type without reading it. Kernels do not check bounds, so this must."""
        if (self.arrays[name].shape, self.arrays[name].dtype) != (shape, dtype):
            raise KeyError(f"{name} of the shape {shape}")

    def array(self, name: str, shape: tuple[int, ...], dtype: DTypeLike) -> Any:
        """Read an array of this shape and type."""
        self.require(name, shape, dtype)
        return np.require(np.asarray(self.arrays[name]), requirements=["C", "W"])

    def labels(self, part: str) -> tuple[Labels, Labels]:
        """The states and the actions of a part."""
        return Labels(map(plain, self.fields[part]["states"])), Labels(map(plain, self.fields[part]["actions"]))

    def lacks_code(self, part: str) -> ValueError:
        """The error for a function of the user's that has to be passed to `load` again."""
        remedy = f"call load(path, {part}=...)"
        return ValueError(f"{self.path} was saved with your own {part}, which a file cannot hold; {remedy}.")

    def write(self, kind: FileKind = AGENT_FILE) -> None:
        manifest = json.dumps({"kind": _KIND, "format": kind.format, **self.fields}, default=label_json.to_json)
        with (
            replacing(zip_path(self.path)) as draft,
            zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        ):
            archive.writestr(kind.manifest, manifest)
            for name, array in self.arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.save(member, array, allow_pickle=False)


@contextmanager
def reading(path: FilePath, kind: FileKind = AGENT_FILE) -> Iterator[Saved]:
    """The file's contents, in the current format. Whatever turns out to be missing in them is reported as damage."""
    path = next(filter(Path.is_file, [zip_path(path), Path(path), Path(f"{path}.zip")]), zip_path(path))
    with path.open("rb") as file:
        try:
            saved = _read_contents(path, zipfile.ZipFile(file), kind.manifest)
        except ImportError:
            raise
        except Exception as error:  # damage surfaces from zipfile, zlib, json or NumPy, as almost any type
            raise ValueError(f"{path} is not a saved {kind.noun}, or is cut off or damaged ({error}).") from None
        if saved is None:
            raise ValueError(
                f"{path} is a zip file, but not {kind.article} {kind.noun} saved by risk-agents. {kind.other_kinds}"
            )
        found = saved.fields.get("format", 0)
        if found not in range(1, kind.format + 1):
            raise ValueError(
                f"{path} has format {found}, newer than this version reads ({kind.format}). Upgrade risk-agents."
            )
        try:
            for migrate in kind.migrations[found - 1 :]:
                migrate(saved.fields, saved.arrays)
            yield saved
        except (KeyError, IndexError, AttributeError) as error:
            raise ValueError(f"{path} is damaged: it lacks a part of the {kind.noun} ({error}).") from None


def _read_contents(path: Path, archive: zipfile.ZipFile, name: str) -> Saved | None:
    """The manifest called `name` and the headers of the arrays; None if the file is not of that kind."""
    if name not in archive.namelist():
        return None
    require_plausible_size(archive.getinfo(name), _MOST_MANIFEST_BYTES)
    with archive.open(name) as manifest:
        fields = json.loads(manifest.read(archive.getinfo(name).file_size), object_hook=label_json.from_json)
    if not isinstance(fields, dict) or fields.get("kind") != _KIND:
        return None
    members = [info for info in archive.infolist() if info.filename.endswith(".npy")]
    return Saved(path, fields, {info.filename[:-4]: _Member(archive, info) for info in members})
