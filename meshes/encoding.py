"""Turns the text of a mesh file into UTF-8, or says what else it is."""

from pathlib import Path

from .tagged import MeshError

_WIDE = "utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"
_OTHER_FILES = {
    b"\x1f\x8b": "is compressed with gzip. Unpack it",
    b"BZh": "is compressed with bzip2. Unpack it",
    b"\xfd7zXZ": "is compressed with xz. Unpack it",
    b"\x28\xb5\x2f\xfd": "is compressed with zstd. Unpack it",
    b"PK\x03\x04": "is a zip archive. Unpack it",
    b"\x89HDF": "is an HDF5 file. Give the .xdmf file that describes it",
}


def contents(path: Path, marker: str) -> bytes:
    """The file's bytes; as UTF-8, if they hold ``marker`` in UTF-16 or UTF-32."""
    if not path.is_file():
        raise MeshError(f"There is no mesh file {path}.")
    data = path.read_bytes()
    for signature, advice in _OTHER_FILES.items():
        if data.startswith(signature):
            raise MeshError(f"{path} {advice}.")
    for encoding in _WIDE:
        if marker in data[:65536].decode(encoding, "replace"):
            return data.decode(encoding, "replace").encode()
    return data


def decoded(path: Path, text: bytes) -> str:
    """Text of the file. Nothing tells the older encodings apart, so none is guessed."""
    try:
        return text.decode()
    except UnicodeDecodeError as error:
        before = text[: error.start].rpartition(b"\n")[2]
        after = text[error.start :].partition(b"\n")[0]
        near = (before[-40:] + after[:40]).strip()
        raise MeshError(
            f"{path} has text in another encoding than UTF-8, such as Windows-1252: "
            f"{near.decode(errors='backslashreplace')}. Save the file as UTF-8, or use ASCII names."
        ) from None
