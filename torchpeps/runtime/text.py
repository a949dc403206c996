"""Users' text, which stays the same text wherever it is read or written."""

import json
import unicodedata
from pathlib import Path

_LARGEST_FILE = 30_000_000  # bytes of a table or a crystal file
_IN_ASCII = {"±": "+-", "–": "-", "−": "-", "·": "*", "×": "x", "²": "^2", "°": " deg", "†": "^+"}


def literal(text: object) -> str:
    """For matplotlib, which reads what stands between two dollar signs as a formula."""
    return str(text).replace("$", r"\$")


def read_text(file: Path, limit: int = _LARGEST_FILE) -> str:
    if (size := file.stat().st_size) > limit:
        raise ValueError(f"{file} has {size / 1e6:.3g} MB, and the limit is {limit / 1e6:g} MB")
    return decoded(file.read_bytes())


def decoded(content: bytes) -> str:
    """From UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, or from Windows-1252."""
    try:
        return content.decode(json.detect_encoding(content))
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")


def spelled(error: UnicodeError) -> tuple[str, int]:
    """A codec's handler of errors, which writes π as pi."""
    assert isinstance(error, UnicodeEncodeError)
    words = []
    for letter in error.object[error.start : error.end]:
        name = unicodedata.name(letter, "").split()
        greek = name[:1] == ["GREEK"] and (
            name[-1].title() if letter.isupper() else name[-1].lower()
        )
        words.append(
            _IN_ASCII.get(letter) or greek or letter.encode("ascii", "backslashreplace").decode()
        )
    return "".join(words), error.end
