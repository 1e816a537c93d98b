"""Text files as people save them: in any common encoding, with any line ends."""

import codecs
import os
from typing import Self

from .files import note_input

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class KeptFile(str):
    """A file's name, with its text. A study keeps its files so, since workers may have no access to them."""

    text: str

    @classmethod
    def of(cls, name: str, text: str) -> Self:
        kept = cls(name)
        kept.text = text
        return kept


def read_text(path: str | os.PathLike[str], largest: int, what: str) -> str:
    """The text of a file of at most `largest` bytes, which messages call `what`."""
    if isinstance(path, KeptFile):
        return path.text
    try:
        with open(path, "rb") as file:
            note_input(status := os.fstat(file.fileno()))
            content = b"" if status.st_size > largest else file.read((status.st_size or largest) + 1)
    except OSError as error:
        raise ValueError(f"cannot read it: {error.strerror}") from None
    if max(len(content), status.st_size) > largest:
        raise ValueError(f"it is larger than {largest:,} bytes, the limit for {what}")
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    del content  # a large file would be held three times
    if "\0" in text:
        raise ValueError(f"it is not a text file, as {what} must be")
    for _ in range(3):  # a file that was converted twice has CR CR LF
        text = text.replace("\r\n", "\n")
    return text.replace("\r", "\n")
