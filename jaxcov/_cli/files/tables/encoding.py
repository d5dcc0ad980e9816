"""From a text file's bytes to its characters."""

import json
import re

from jaxcov._cli.files.tables.table import TableError

_SAMPLE = 4096
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_UNDECODED = re.compile("[\udc80-\udcff]")


def decode(data: bytes, encoding: str | None, notices: list[str], errors: str = "strict") -> str:
    """The file's text, with one kind of line end and no byte-order mark."""
    found = encoding or json.detect_encoding(data)  # it tells the Unicode encodings apart
    is_lenient = not encoding and found.startswith("utf-8")
    try:
        text = data.decode(found, "surrogateescape" if is_lenient else errors)
    except LookupError:
        raise TableError(f"--encoding {found!r} is not a known encoding. Try cp1252.") from None
    except UnicodeError as error:
        raise TableError(
            f"this is not a text table, or not valid {found} ({error}). "
            "If it is text, name its encoding with --encoding."
        ) from None
    if len(_CONTROL.findall(text[:_SAMPLE])) > max(2, min(len(text), _SAMPLE) // 25):
        raise TableError(
            "this is not a text table, nor a Parquet, xlsx or .npy file. "
            "If it is text in an unusual encoding, name that with --encoding."
        )
    if not text.isascii() and (first := _UNDECODED.search(text)):
        notices.append(
            f"Line {text.count(chr(10), 0, first.start()) + 1} is not UTF-8, so it was read as "
            "cp1252. If names look wrong, give the encoding with --encoding."
        )
        # Decoding only the offending bytes also mends a UTF-8 file with a few pasted into it.
        text = _UNDECODED.sub(lambda m: bytes([ord(m[0]) % 256]).decode("cp1252", "replace"), text)
    # Fixed-width exports pad with NUL, and DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").replace("\x00", "").rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
