"""Checks and tidies the bytes of a .msh file before gmsh reads them, and reads its names."""

import re
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

from .encoding import contents, decoded
from .names import Groups
from .tagged import MeshError

_HEADER = re.compile(rb"\$MeshFormat[ \t]*(\r?)\n\s*(\S+)\s+(\S+)\s+(\S+)")
_VERSIONS = re.compile(rb"[23](\.\d+)?|4(\.[01]0*)?")
_NAMES = re.compile(rb"^\$PhysicalNames\s+\d+\s(.*?)^\$EndPhysicalNames\s", re.M | re.S)
_NAME = re.compile(r'(\d)\s+-?(\d+)\s+"(.*)"')


def tidy(path: Path) -> tuple[bytes, dict[int, Groups]]:
    """The file without its names, and those by dimension. gmsh would drop a repeated name."""
    data = _from_header(path)
    names: dict[int, Groups] = defaultdict(dict)
    for section in _NAMES.findall(data):
        for line in section.strip().splitlines():
            text = decoded(path, line).strip()
            if not (entry := _NAME.fullmatch(text)):
                raise MeshError(
                    f'{path} has {text!r} among its physical names. Write: dimension tag "name".'
                )
            dim, tag, name = entry.groups()
            if name:
                names[int(dim)].setdefault(name, set()).add(int(tag))
    return _NAMES.sub(b"", data), names


def element_types(data: bytes) -> set[int]:
    """Those in a tidy text file with a line for each element; none for any other file."""
    version, encoding = data[:64].split()[1:3]
    if encoding != b"0":
        return set()
    lines = data[data.find(b"$Elements") : data.find(b"$EndElements")].splitlines()[1:]
    with suppress(ValueError, IndexError):
        if not version.startswith(b"4"):
            is_regular = int(lines[0]) == len(lines) - 1
            return {int(line.split(None, 2)[1]) for line in lines[1:] if is_regular}
        kinds, row = set(), 1
        while row < len(lines):
            _, _, kind, count = map(int, lines[row].split())
            kinds.add(kind)
            row += 1 + abs(count)
        if row == len(lines):
            return kinds
    return set()


def _from_header(path: Path) -> bytes:
    """The file from its header on. gmsh would run anything without that header as a script."""
    data = contents(path, "$MeshFormat")
    if b"\n" not in data:
        data = data.replace(b"\r", b"\n")
    if not (header := _HEADER.search(data[:65536])):
        raise MeshError(f"{path} is not a gmsh mesh: it has no $MeshFormat. Save it as MSH 4.1.")
    has_returns, version, encoding, size = header.groups()
    _require_known(path, version, encoding, size)
    data = data[header.start() :]
    is_binary = encoding == b"1"
    if is_binary and has_returns:
        raise MeshError(
            f"{path} is a binary mesh whose line ends were converted, which ruins it. Copy it "
            "again in binary mode, or save it as text."
        )
    if b"$EndElements" not in data:
        raise MeshError(f"{path} ends before its elements do. Mesh, export or copy it again.")
    if is_binary:
        return data
    if re.search(rb"\d,\d", data[data.find(b"$Nodes") : data.find(b"$EndNodes")]):
        raise MeshError(f"{path} has commas in its coordinates. Write them with decimal points.")
    return b"\n".join(filter(None, map(bytes.strip, data.splitlines()))) + b"\n"


def _require_known(path: Path, version: bytes, encoding: bytes, size: bytes) -> None:
    if not _VERSIONS.fullmatch(version):
        unknown = f"format version {decoded(path, version)}"
    elif encoding not in (b"0", b"1"):
        unknown = f"encoding (file type) {decoded(path, encoding)}, where 0 is text and 1 is binary"
    elif encoding == b"1" and size != b"8":
        unknown = f"binary encoding with data size {decoded(path, size)}"
    else:
        return
    raise MeshError(f"{path} has the unknown {unknown}. Save it as MSH 4.1.")
