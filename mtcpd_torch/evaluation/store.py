"""An evaluation's folder: its manifest, and one atomically written record per piece of work."""

from __future__ import annotations

import hashlib
import json
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from filelock import FileLock, Timeout
from torch import Tensor

from mtcpd_torch.files.atomic import PARTIAL, atomic

FORMAT_VERSION = 1

REVISIONS = {"auto": 12, "steering": 12, "single": 10, "joint": 10, "predict": 10, "wiener": 10}
REVISIONS |= {"track": 5, "alone": 5}
"""Raise an estimator's number whenever its results change. All of these build on `auto`, and those
that are not listed are at 1."""

Record = dict[str, Tensor]


def fingerprint(files: Sequence[Path]) -> str:
    """One SHA-256 over the contents of the input files."""
    total = hashlib.sha256()
    for path in files:
        with path.open("rb") as file:
            total.update(hashlib.file_digest(file, "sha256").digest())
    return total.hexdigest()


def shards(realizations: int, size: int) -> list[range]:
    return [range(i, min(i + size, realizations)) for i in range(0, realizations, size)]


class Store:
    """See docs/results-format.md."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._manifest = folder / "manifest.json"

    @contextmanager
    def lock(self) -> Iterator[None]:
        """Keep other jobs out. The system releases the lock however this one ends."""
        self.folder.mkdir(parents=True, exist_ok=True)
        try:
            held = FileLock(self.folder / ".lock").acquire(blocking=False)
        except Timeout:
            raise ValueError(
                f"another job is using {self.folder}; wait for it, or choose another output_dir"
            ) from None
        with held:
            for leftover in [
                *self.folder.glob(f".*{PARTIAL}"),
                *self.folder.glob(f"shards/*/*/.*{PARTIAL}"),
            ]:
                leftover.unlink()
            yield

    def manifest(self) -> dict[str, Any]:
        """What the folder holds."""
        try:
            manifest: dict[str, Any] = json.loads(self._manifest.read_bytes())
            version = manifest["format_version"]
            if version == FORMAT_VERSION and {"identity", "sweep"} - set(manifest):
                raise KeyError
        except FileNotFoundError:
            raise ValueError(f"{self._manifest} is missing; choose another output_dir") from None
        except (ValueError, KeyError, TypeError):
            raise ValueError(
                f"{self._manifest} is damaged; restore it, or choose another output_dir"
            ) from None
        if version != FORMAT_VERSION:
            raise ValueError(
                f"{self.folder} has format version {version}, and this release reads version "
                f"{FORMAT_VERSION}; upgrade mtcpd-torch"
            )
        return manifest

    def _has_records(self) -> bool:
        return any(self.folder.glob("shards/*/*/*.npz"))

    def holds(self, name: str, fingerprint: str | None) -> bool:
        """Whether the records of a custom estimator are those of this fingerprint."""
        stored = self.manifest().get("fingerprints", {}) if self._has_records() else {}
        return fingerprint is not None and stored.get(name) == fingerprint

    def check(self, identity: dict[str, Any]) -> None:
        """Refuse a folder that holds results of other settings."""
        if self._has_records():
            stored = self.manifest()["identity"]
            differences = [
                "the content of the input file has changed"
                if key == "input_sha256"
                else f"{key} was {stored.get(key)} and is now {identity.get(key)}"
                for key in stored | identity
                if stored.get(key) != identity.get(key)
            ]
            if differences:
                raise ValueError(
                    f"{self.folder} holds results of other settings: {', '.join(differences[:4])}; "
                    "restore that, or choose another output_dir"
                )
        elif (self.folder / "summary.csv").exists() and not self._manifest.exists():
            raise ValueError(f"{self.folder} holds another summary.csv; choose another output_dir")

    def claim(
        self, identity: dict[str, Any], sweep: dict[str, Any], customs: Mapping[str, str | None]
    ) -> list[str]:
        """Start or resume a sweep in a checked folder. `customs` has fingerprints by name.

        Returns a note on each estimator whose stored records are of another revision.
        """
        earlier = self.manifest() if self._has_records() else {}
        revisions, current = earlier.get("revisions", {}), {}
        for name in sweep["estimators"]:
            if name not in customs:
                current[name] = REVISIONS.get(name.partition("@")[0], 1)
            else:
                current[name] = revisions.get(name, 0) + (not self.holds(name, customs[name]))
        outdated = [name for name in current if revisions.get(name, 1) != current[name]]
        notes = [self._retire(name, revisions.get(name, 1)) for name in outdated]
        manifest = {"format_version": FORMAT_VERSION, "identity": identity, "sweep": sweep}
        manifest["revisions"] = revisions | current
        manifest["fingerprints"] = earlier.get("fingerprints", {}) | dict(customs)
        with atomic(self._manifest) as partial:
            partial.write_text(json.dumps(manifest, indent=2) + "\n")
        return [note for note in notes if note]

    def _retire(self, name: str, revision: int) -> str:
        """Move an estimator's records aside, with the tables that they made, and say so."""
        folders = sorted(self.folder.glob(f"shards/*/{name}"))
        if not folders:
            return ""
        kept = self.folder / "outdated" / f"{name}-revision-{revision}"
        copy = 1
        while any((kept / folder.parent.name).exists() for folder in folders):
            kept = kept.with_name(f"{name}-revision-{revision}-{copy + 1}")
            copy = copy + 1
        kept.mkdir(parents=True, exist_ok=True)
        for table in self.folder.glob("*.csv"):
            shutil.copyfile(table, kept / table.name)
        for folder in folders:
            folder.rename(kept / folder.parent.name)
        return f"{name} has changed, and is computed anew; its old results are now in {kept}"

    def _path(self, snr_db: float, name: str, shard: range) -> Path:
        file = f"{shard.start:08d}-{shard.stop:08d}.npz"
        return self.folder / "shards" / f"snr{snr_db:+}" / name / file

    def save(self, snr_db: float, name: str, shard: range, record: Record) -> None:
        path = self._path(snr_db, name, shard)
        path.parent.mkdir(parents=True, exist_ok=True)
        arrays: dict[str, Any] = {key: value.numpy(force=True) for key, value in record.items()}
        with atomic(path) as partial, partial.open("wb") as file:
            np.savez(file, index=np.array(shard), **arrays)

    def load(self, snr_db: float, name: str, shard: range, keys: Sequence[str]) -> Record | None:
        """The arrays `keys` of a record, or None if it is absent or fails its checksums."""
        try:
            with self._path(snr_db, name, shard).open("rb") as file, np.load(file) as archive:
                whole = archive.zip.testzip() is None and archive["index"].tolist() == list(shard)
                return {key: torch.from_numpy(archive[key]) for key in keys} if whole else None
        except (PermissionError, MemoryError):
            raise
        except Exception:  # a damaged archive can raise any kind
            return None

    def require(self, snr_db: float, name: str, shard: range, keys: Sequence[str]) -> Record:
        record = self.load(snr_db, name, shard, keys)
        if record is None:
            raise ValueError(
                f"{self._path(snr_db, name, shard)} is missing or damaged; run the command again "
                "to compute it, on a folder that every node shares"
            )
        return record
