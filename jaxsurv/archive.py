"""The one file format: a NumPy .npz archive with a JSON header, written atomically and read without pickle.

A zip file's checksums guard each member, but any tool that rewrites the archive makes new ones. So a last member,
the manifest, holds a digest of each of the others. It shows damage and edits. It is no signature.
"""

import contextlib
import hashlib
import json
import os
import stat
import struct
import sys
import uuid
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import numpy as np

from jaxsurv.support.errors import DataError, listed
from jaxsurv.support.runtime import Array

FORMAT = "jaxsurv"
VERSION = 3
FIRST_WITH_MANIFEST = 3
# JSON has no infinity or NaN. Each is written as an object with this one key.
_NOT_FINITE = "$float"
FilePath: TypeAlias = str | os.PathLike[str]


def _like(old: Path, new: Path) -> BinaryIO:
    """A new file that is never open to more people than the one that it will replace."""
    if not old.exists():
        return open(new, "xb")
    status, file = old.stat(), open(new, "xb", opener=lambda name, flags: os.open(name, flags, 0o600))  # noqa: SIM115
    if sys.platform != "win32":
        for owner in ((-1, status.st_gid), (status.st_uid, -1)):
            with contextlib.suppress(OSError):
                os.chown(new, *owner)
    # Another group must not inherit the rights of the old one.
    with contextlib.suppress(OSError):
        new.chmod(stat.S_IMODE(status.st_mode) & ~(0 if new.stat().st_gid == status.st_gid else stat.S_IRWXG))
    return file


def _is_whole(archive: zipfile.ZipFile, file: BinaryIO) -> bool:
    """Whether every checksum is right, and the directory lists as many members as its last record counts."""
    file.seek(-22, os.SEEK_END)
    mark, count = struct.unpack("<4s6xH10x", file.read(22))
    return (mark != b"PK\x05\x06" or count == min(len(archive.infolist()), 0xFFFF)) and archive.testzip() is None


def _as_json(content: Any) -> Array:
    """The bytes of strict JSON."""
    lenient = json.dumps(content, default=lambda number: number.item())
    strict = json.loads(lenient, parse_constant=lambda word: {_NOT_FINITE: word})
    return np.frombuffer(json.dumps(strict, allow_nan=False).encode(), np.uint8)


def _from_json(member: Array) -> Any:
    """The inverse of `_as_json`. It also reads the bare Infinity and NaN of versions 1 and 2."""

    def number_or_object(entries: dict[str, Any]) -> Any:
        word = entries.get(_NOT_FINITE)
        return float(word) if len(entries) == 1 and isinstance(word, str) else entries

    return json.loads(member.tobytes(), object_hook=number_or_object)


def _digest(values: Array) -> str:
    """Of an array's type, shape and values, so that it does not depend on how the archive was packed."""
    digest = hashlib.sha256(f"{values.dtype.str} {values.shape}".encode())
    digest.update(values.tobytes())
    return digest.hexdigest()


def _check_target(path: Path) -> None:
    """Refuse a path that a new file should not take over. A rename would replace anything, whatever its rights."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path.name}: the folder {path.parent} does not exist. Create it first.")
    if path.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder. Name a file in it.")
    if path.exists() and not path.is_file():
        raise OSError(f"Cannot write {path}: it is a pipe, a socket or a device. Name an ordinary file.")
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError(f"Cannot write {path}: it is read-only. Name another file, or change its permissions.")


def write(path: FilePath, kind: str, header: Mapping[str, Any], arrays: Mapping[str, Array]) -> None:
    """Replace the file, or leave it as it was."""
    path = Path(path).resolve()
    _check_target(path)
    members = {"header": _as_json({"format": FORMAT, "kind": kind, **header, "version": VERSION})}
    members |= {name: np.asarray(values) for name, values in arrays.items()}
    members["manifest"] = _as_json({name: _digest(values) for name, values in members.items()})
    # Its name leaves out the file's own, which may be as long as a name can be.
    temporary = path.with_name(f".{FORMAT}-{uuid.uuid4().hex}")
    try:
        with _like(path, temporary) as file:
            with zipfile.ZipFile(file, "w") as archive:
                for name, values in members.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, values, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        with contextlib.suppress(FileNotFoundError):
            temporary.unlink()


def damaged(path: FilePath, cause: object) -> DataError:
    """The refusal of a file that is not as it was written."""
    return DataError(f"{path} is truncated or damaged ({cause}). It was left as it is: restore it, or move it away.")


def _foreign(path: FilePath) -> DataError:
    return DataError(f"{path} is not a file that jaxsurv wrote. Check the path. The file was left as it is.")


def _members(path: FilePath) -> dict[str, Array]:
    """All of them, from an archive whose own checksums are right."""
    # Opening a pipe would wait for a writer.
    if not stat.S_ISREG(os.stat(path).st_mode):
        raise _foreign(path)
    with open(path, "rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise _foreign(path)
        try:
            with zipfile.ZipFile(file) as archive:
                if not _is_whole(archive, file):
                    raise zipfile.BadZipFile("a checksum or its directory is wrong")
                members = {}
                for name in archive.namelist() if {"header.npy", "manifest.npy"} & set(archive.namelist()) else ():
                    with archive.open(name) as member:
                        members[name.removesuffix(".npy")] = np.lib.format.read_array(member, allow_pickle=False)
        except (zipfile.BadZipFile, zlib.error, ValueError, EOFError, OSError, RuntimeError) as error:
            raise damaged(path, error) from None
    return members


def _parsed(path: FilePath, name: str, members: Mapping[str, Array]) -> dict[str, Any]:
    """The header or the manifest; or nothing, if the file lacks it."""
    try:
        content = _from_json(members[name]) if name in members else {}
    except (ValueError, RecursionError) as error:
        raise damaged(path, f"its {name} cannot be read: {error}") from None
    return content if isinstance(content, dict) else {}


def _check_manifest(path: FilePath, manifest: dict[str, Any], members: Mapping[str, Array]) -> None:
    if not manifest:
        raise damaged(path, "it lacks its manifest")
    held = [name for name in members if name != "manifest"]
    faults = {
        "removed": [name for name in manifest if name not in held],
        "added": [name for name in held if name not in manifest],
        "altered": [name for name in held if name in manifest and manifest[name] != _digest(members[name])],
    }
    if found := [f"{fault}: {listed(names)}" for fault, names in faults.items() if names]:
        raise damaged(path, "; ".join(found))


def read(path: FilePath, kinds: tuple[str, ...]) -> tuple[dict[str, Any], dict[str, Array]]:
    """The header and the arrays of a file of one of these kinds."""
    members = _members(path)
    header = _parsed(path, "header", members)
    version = header.get("version")
    is_ours = header.get("format") == FORMAT and isinstance(version, int)
    if is_ours and header["version"] > VERSION:
        raise DataError(f"{path} has format version {version}, but only {VERSION} can be read. Upgrade jaxsurv.")
    manifest = _parsed(path, "manifest", members)
    # A manifest is checked whatever the header says, since that may be the part that was altered.
    if "header" in manifest or (is_ours and header["version"] >= FIRST_WITH_MANIFEST):
        _check_manifest(path, manifest, members)
    if not is_ours:
        raise _foreign(path)
    if header.get("kind") not in kinds:
        raise DataError(f"{path} holds a {header.get('kind')}, not a {' or '.join(kinds)}. Check the path.")
    return header, {name: values for name, values in members.items() if name not in ("header", "manifest")}
