"""The saved file: a zip of `agent.json` and `.npy` arrays, with no pickle. docs/pipelines.md has the layout."""

import io
import json
import zipfile
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from risk_agents._files import replacing
from risk_agents._types import FilePath
from risk_agents.agents.answer import Answer
from risk_agents.tables.labels import Labels, plain

FORMAT = 1
_KIND = "risk-agents"
_MANIFEST = "agent.json"


def zip_path(path: FilePath) -> Path:
    """As in Stable-Baselines3, a name without a suffix gets `.zip`."""
    return Path(path) if Path(path).suffix else Path(f"{path}.zip")


@dataclass
class Saved:
    fields: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, Any] = field(default_factory=dict)

    def put(self, prefix: str, columns: Any) -> None:
        self.arrays |= {f"{prefix}.{name}": array for name, array in columns._asdict().items()}

    def get(self, prefix: str, like: Any) -> list[Any]:
        """Arrays with the shapes and types of `like`. Kernels trust them, so a mismatch must stop here."""
        arrays = [self.arrays[f"{prefix}.{name}"] for name in like._fields]
        if [(each.shape, each.dtype) for each in arrays] != [(each.shape, each.dtype) for each in like]:
            raise KeyError(f"{prefix} has the wrong shape")
        return [np.require(each, requirements=["C", "W"]) for each in arrays]

    @staticmethod
    def labels(stored: list[Any]) -> Labels:
        return Labels(map(plain, stored))

    def put_answer(self, answer: Answer) -> None:
        self.fields["answer"] = {
            "states": answer.states,
            "actions": answer.actions,
            "average_risk": answer.average_risk,
        }
        self.arrays["answer.q_values"] = answer.q_values
        if answer.tried is not None:
            self.arrays["answer.tried"] = answer.tried

    def answer(self) -> Answer | None:
        if not (fields := self.fields.get("answer")):
            return None
        states, actions, q = (
            self.labels(fields["states"]),
            self.labels(fields["actions"]),
            self.arrays["answer.q_values"],
        )
        if q.shape != (len(states), len(actions)):
            raise KeyError("answer has the wrong shape")
        return Answer(states, actions, q, fields["average_risk"], self.arrays.get("answer.tried"))

    def write(self, path: FilePath) -> None:
        manifest = json.dumps({"kind": _KIND, "format": FORMAT, **self.fields}, default=_as_json)
        with (
            replacing(zip_path(path)) as draft,
            zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        ):
            archive.writestr(_MANIFEST, manifest)
            for name, array in self.arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.save(member, array, allow_pickle=False)

    @classmethod
    def read(cls, path: FilePath) -> "Saved":
        path = next(filter(Path.is_file, [zip_path(path), Path(path), Path(f"{path}.zip")]), zip_path(path))
        with path.open("rb") as file:
            try:
                with zipfile.ZipFile(file) as archive:
                    fields = json.loads(archive.read(_MANIFEST)) if _MANIFEST in archive.namelist() else None
                    ours = isinstance(fields, dict) and fields.get("kind") == _KIND
                    names = [name for name in archive.namelist() if ours and name.endswith(".npy")]
                    arrays = {name[:-4]: np.load(io.BytesIO(archive.read(name)), allow_pickle=False) for name in names}
            except (
                zipfile.BadZipFile,
                zlib.error,
                EOFError,
                ValueError,
                OSError,
                NotImplementedError,
                RuntimeError,
            ) as error:
                raise ValueError(f"{path} is not a saved agent, or is cut off or damaged ({error}).") from None
        if not ours or fields is None:
            raise ValueError(f"{path} is a zip file, but not an agent saved by risk-agents.")
        if fields.get("format") != FORMAT:
            raise ValueError(
                f"{path} has format {fields.get('format')}, newer than this version reads ({FORMAT}). "
                "Upgrade risk-agents."
            )
        return cls(fields, arrays)


def _as_json(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"Cannot save {value!r}: labels must be numbers, text, or tuples of them.")
