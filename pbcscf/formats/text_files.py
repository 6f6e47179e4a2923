"""Users' files as text: the one place that knows of encodings, line ends, compression and size."""

import codecs
import re
from importlib import import_module
from io import BytesIO
from pathlib import Path

from pbcscf.errors import InputError

MAX_FILE_BYTES = 64 * 2**20  # a file is read whole, so this bounds the memory that a wrong one can take

# The mark of UTF-32 LE begins with that of UTF-16 LE, so it is tried first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_COMPRESSORS = {b"\x1f\x8b": "gzip", b"BZh[1-9]1AY": "bz2", b"\xfd7zXZ\x00": "lzma"}
_CONTROL_CHARACTER = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")
# What web pages, PDF files and word processors put into pasted numbers and between them.
_PLAIN_CHARACTERS = {
    **dict.fromkeys("\u00a0\u2002\u2003\u2007\u2009\u202f\u3000\x0b\x0c\x85\u2028\u2029", " "),
    **dict.fromkeys("\u2212\u2010\u2011\u2013", "-"),
    **dict.fromkeys("\u2018\u2019", "'"),
    **dict.fromkeys("\u201c\u201d", '"'),
    **dict.fromkeys("\ufeff\u200b\x1a", ""),
}
_NUMBER = re.compile(r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[ed][+-]?\d+)?", re.ASCII | re.IGNORECASE)


def read_text(path: str | Path, purpose: str) -> str:
    """The text of a file, with "\\n" line ends. `purpose`, such as "basis", names the file in messages."""
    text = decode_text(read_bytes(path, purpose))
    if text is None:
        raise InputError(f"The {purpose} file {path} is not text, or is damaged. Save it as plain UTF-8 text.")
    if not text.strip():
        raise InputError(f"The {purpose} file {path} is empty. Give a file that holds the {purpose}.")
    return text


def read_bytes(path: str | Path, purpose: str, limit: int = MAX_FILE_BYTES) -> bytes:
    """The content of a file, unpacked if it is compressed with gzip, bzip2 or xz."""
    file, subject = Path(path), f"The {purpose} file {path}"
    too_large = f"{subject} is larger than the limit of {limit >> 20} MB. Keep only the {purpose} you need."
    try:
        if file.is_dir():
            raise InputError(f"{subject} is a directory. Give a file inside it.")
        if file.stat().st_size > limit:
            raise InputError(too_large)
        with file.open("rb") as stream:
            content = stream.read(limit + 1)
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{subject} does not exist. Check the name and the working directory.") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{subject} cannot be opened ({cause}). Check the path and its permissions.") from None
    content = _unpacked(content, subject, limit)
    if len(content) > limit:
        raise InputError(too_large)
    if not content:
        raise InputError(f"{subject} is empty. Give a file that holds the {purpose}.")
    return content


def decode_text(content: bytes) -> str | None:
    """The text that the bytes hold, with "\\n" line ends and plain spaces and signs; None if they are not text."""
    encoding = _wide_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            return None
        # The data of all these formats are ASCII, so a wrong guess of the code page can only garble comments.
        text = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    if _CONTROL_CHARACTER.search(text):
        return None
    for character, plain in _PLAIN_CHARACTERS.items():
        text = text.replace(character, plain)
    return re.sub("\r\r?\n|\r", "\n", text)


def parse_number(word: str) -> float | None:
    """A decimal number, with an E or a Fortran D exponent; None for any other word, "nan" and "1_0" included."""
    return float(word.lower().replace("d", "e")) if _NUMBER.fullmatch(word) else None


def _unpacked(content: bytes, subject: str, limit: int) -> bytes:
    for signature, module in _COMPRESSORS.items():
        if re.match(signature, content):
            try:
                with import_module(module).open(BytesIO(content)) as stream:
                    return stream.read(limit + 1)
            except Exception as error:  # Each compressor has its own errors.
                raise InputError(f"{subject} is a damaged archive ({error}). Copy or compress it again.") from None
    return content


def _wide_encoding(content: bytes) -> str | None:
    """UTF-16 or UTF-32, from the byte-order mark or else from where the zero bytes of ASCII characters lie."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:4096]
    mostly_zero = tuple(2 * head[offset::4].count(0) > len(head[offset::4]) for offset in range(4))
    encodings: dict[tuple[bool, ...], str] = {
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
    }
    return encodings.get(mostly_zero)
