"""The one file format: a NumPy .npz archive with a JSON header, written atomically and read without pickle."""

import contextlib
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

from jaxsurv.support.errors import DataError
from jaxsurv.support.runtime import Array

FORMAT, VERSION = "jaxsurv", 2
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


def write(path: FilePath, kind: str, header: Mapping[str, Any], arrays: Mapping[str, Array]) -> None:
    """Replace the file, or leave it as it was."""
    path = Path(path).resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path.name}: the folder {path.parent} does not exist. Create it first.")
    text = json.dumps(
        {"format": FORMAT, "version": VERSION, "kind": kind, **header}, default=lambda number: number.item()
    )
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        with _like(path, temporary) as file:
            with zipfile.ZipFile(file, "w") as archive:
                for name, values in {"header": np.frombuffer(text.encode(), np.uint8), **arrays}.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, np.asarray(values), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        with contextlib.suppress(FileNotFoundError):
            temporary.unlink()


def read(path: FilePath, kinds: tuple[str, ...]) -> tuple[dict[str, Any], dict[str, Array]]:
    """The header and the arrays of a file of one of these kinds."""
    with open(path, "rb") as file:
        foreign = DataError(f"{path} is not a file that jaxsurv wrote. Check the path. The file was left as it is.")
        start = file.read(4)
        if not b"PK\x03\x04".startswith(start):
            raise foreign
        try:
            with zipfile.ZipFile(file) as archive:
                if not _is_whole(archive, file):
                    raise zipfile.BadZipFile("a checksum or its directory is wrong")
                if "header.npy" not in archive.namelist():
                    raise foreign
                arrays = {}
                for name in archive.namelist():
                    with archive.open(name) as member:
                        arrays[name.removesuffix(".npy")] = np.lib.format.read_array(member, allow_pickle=False)
            header = json.loads(arrays.pop("header").tobytes())
        except DataError:
            raise
        except (
            zipfile.BadZipFile,
            zlib.error,
            ValueError,
            EOFError,
            OSError,
            NotImplementedError,
            RuntimeError,
        ) as error:
            raise DataError(
                f"{path} is truncated or damaged ({error}). It was left as it is: restore it, or move it away."
            ) from None
    if not isinstance(header, dict) or header.get("format") != FORMAT or not isinstance(header.get("version"), int):
        raise foreign
    if header["version"] > VERSION:
        raise DataError(
            f"{path} has format version {header['version']}, but only {VERSION} can be read. Upgrade jaxsurv."
        )
    if header.get("kind") not in kinds:
        raise DataError(f"{path} holds a {header.get('kind')}, not a {' or '.join(kinds)}. Check the path.")
    return header, arrays
