"""Bytes to lines of text, whatever the encoding and the line ends."""

import codecs
import re

_BREAK = re.compile(r"\r\n?|\n")
_WORDS = re.compile("时间|电压|电流|時間|電壓|電圧|電流|温度|溫度|上午|下午|午前|午後|오전|오후")
_SEARCHED_BYTES = 2**14


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    """Bytes that are not UTF-8 come from a Windows code page, where µ and ° are all that matters here."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("calorbus-windows", _as_windows)


def find_encoding(head: bytes) -> str:
    """UTF-16 by its mark or zero bytes, and East Asian code pages by their words for time and voltage.

    All else is UTF-8, which here takes in the Western Windows code page too.
    """
    for encoding, mark, zeros in (("utf-16-le", b"\xff\xfe", head[1:200:2]), ("utf-16-be", b"\xfe\xff", head[:200:2])):
        if head.startswith(mark) or 0.8 * len(zeros) < zeros.count(0) < head[:200].replace(b"\0\0", b"").count(0) + 3:
            return encoding
    if not head.isascii() and not _WORDS.search(head[:_SEARCHED_BYTES].decode("utf-8", "replace")):
        for encoding in ("gb18030", "cp950", "cp932", "cp949"):
            if _WORDS.search(head[:_SEARCHED_BYTES].decode(encoding, "replace")):
                return encoding
    return "utf-8"


def decode(data: bytes, encoding: str) -> str:
    """Without byte-order marks, and without the zeros that a power cut leaves in a file."""
    text = data.decode(encoding, "calorbus-windows" if encoding == "utf-8" else "replace")
    return text.replace("\ufeff", "").replace("\0", "")


def to_utf8(data: bytes, encoding: str) -> bytes:
    """The same text as clean UTF-8."""
    return data if encoding == "utf-8" and data.isascii() and b"\0" not in data else decode(data, encoding).encode()


def is_text(head: bytes) -> bool:
    """Whether a file that starts so is text, allowing for a few stray control bytes."""
    head = head[:4096].rstrip(b"\0")
    text = head.decode(find_encoding(head), "replace")
    return len(re.findall(r"\x00{8,}|[\x00-\x08\x0e-\x19]", text)) <= 2 + len(text) / 50


def split_lines(text: str) -> list[str]:
    """Lines without their ends, which may be of any kind."""
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    return lines if lines[-1] else lines[:-1]


def whole_lines(data: bytes, encoding: str) -> int:
    """How many bytes are finished lines. A CR at the very end may be half of a CR LF, so it does not count."""
    feed, back = "\n".encode(encoding), "\r".encode(encoding)
    width = len(feed)
    length = len(data) - len(data) % width

    def end_of_last(mark: bytes, start: int, before: int) -> int:
        while (at := data.rfind(mark, start, before)) >= 0 and at % width:
            before = at + width - 1
        return at + width if at >= 0 else start

    return end_of_last(back, end_of_last(feed, 0, length), max(length - width, 0))


def line_offset(data: bytes, encoding: str, line: int) -> int:
    """Where a line starts, counting lines from 0."""
    codec, errors = (encoding, "surrogatepass") if encoding.startswith("utf-16") else ("latin-1", "strict")
    text = data[: len(data) - len(data) % len("\n".encode(encoding))].decode(codec, errors)
    end = 0
    for _, found in zip(range(line), _BREAK.finditer(text), strict=False):
        end = found.end()
    return len(text[:end].encode(codec, errors))
