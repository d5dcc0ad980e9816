"""From a text file's bytes to its characters."""

import codecs
import re

from jaxcov._cli.files.tables.table import TableError

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE = 4096
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_UNDECODED = re.compile("[\udc80-\udcff]")


def decode(data: bytes, encoding: str | None, notices: list[str], errors: str = "strict") -> str:
    """The file's text, with one kind of line end and no byte-order mark."""
    encoding = encoding or _marked_encoding(data)
    text = _decode_as(data, encoding, errors) if encoding else _decode_unmarked(data, notices)
    if len(_CONTROL.findall(text[:_SAMPLE])) > max(2, min(len(text), _SAMPLE) // 25):
        raise TableError(
            "this is not a text table, nor a Parquet, xlsx or .npy file. "
            "If it is text in an unusual encoding, name that with --encoding."
        )
    # Fixed-width exports pad with NUL, and DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").replace("\x00", "").rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in the high byte of every digit.
    sample = data[:_SAMPLE]
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if max(even, odd) > len(sample) / 4 and min(even, odd) < len(sample) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode_as(data: bytes, encoding: str, errors: str) -> str:
    try:
        return data.decode(encoding, errors)
    except LookupError:
        raise TableError(
            f"--encoding {encoding!r} is not a known encoding. Try utf-8, cp1252 or utf-16."
        ) from None
    except UnicodeError as error:
        raise TableError(
            f"the file is not valid {encoding} ({error}). Name its encoding with --encoding."
        ) from None


def _decode_unmarked(data: bytes, notices: list[str]) -> str:
    """UTF-8, or else Windows' Western code page. A wrong guess changes names, not numbers."""
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    notices.append(
        f"Line {line} is not UTF-8, so it was read as cp1252. "
        "If names look wrong, give the encoding with --encoding."
    )
    # Decoding only the offending bytes also mends a UTF-8 file with a few pasted into it.
    return _UNDECODED.sub(
        lambda match: bytes([ord(match[0]) - 0xDC00]).decode("cp1252", "replace"),
        data.decode("utf-8", "surrogateescape"),
    )
