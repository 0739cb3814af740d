"""Text in any common encoding, a block at a time."""

import codecs
import io
from collections.abc import Iterator

from gpep_dask.errors import InputError, warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16",
}  # fmt: skip
_LINES_TRIED = 50


def decoded_blocks(blocks: Iterator[bytes], encoding: str | None, label: str) -> Iterator[str]:
    """Runs of whole lines, with plain line ends."""
    content, rest = next(blocks, b""), ""
    name = encoding or _marked_encoding(content, label)
    may_be_legacy, line_ends = name is None, io.IncrementalNewlineDecoder(None, translate=True)
    try:
        decoder = codecs.getincrementaldecoder(name or "utf-8")()
        while content:
            following = next(blocks, b"")
            try:
                text = decoder.decode(content, not following)
            except UnicodeDecodeError:
                if not may_be_legacy:
                    raise
                content = decoder.getstate()[0] + content
                name, may_be_legacy = _legacy_encoding(content, label), False
                decoder = codecs.getincrementaldecoder(name)()
                text = decoder.decode(content, not following)
            text = rest + line_ends.decode(text, not following).replace("\ufeff", "")
            cut = end_of_row(text, len(text)) if following else len(text)
            content, rest = following, text[cut:]
            if cut:
                yield text[:cut] if following else text.rstrip("\x1a\0")
    except (UnicodeDecodeError, LookupError) as error:
        raise InputError(f"Cannot read {label} as {name}: {error}. Save it as UTF-8.") from None


def end_of_row(text: str, limit: int) -> int:
    """The place after the last line end before `limit`, outside quotes if there is one near."""
    last = place = text.rfind("\n", 0, limit)
    quotes = text.count('"', 0, max(last, 0)) if '"' in text else 0
    for _ in range(_LINES_TRIED):
        if place < 0 or quotes % 2 == 0:
            break
        earlier = text.rfind("\n", 0, place)
        quotes, place = quotes - text.count('"', max(earlier, 0), place), earlier
    return (place if place >= 0 and quotes % 2 == 0 else last) + 1


def _marked_encoding(content: bytes, label: str) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    even, odd = content[:400:2].count(0), content[1:400:2].count(0)
    if abs(even - odd) > len(content[:400]) // 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    if b"\0" in content[:4000].rstrip(b"\0"):
        raise InputError(
            f"{label} is not a text file, nor in another format that can be read here. "
            "Check the path, or convert it to CSV or NetCDF."
        )
    return None


def _legacy_encoding(content: bytes, label: str) -> str:
    from charset_normalizer import from_bytes

    # A few accented names fit many code pages: take the commonest, unless it gives nonsense.
    guess = from_bytes(content, cp_isolation=["cp1252"], threshold=0.3).best() or from_bytes(content).best()
    encoding = guess.encoding if guess else "latin-1"
    warn(f"{label} is not UTF-8 and was read as {encoding}. If names look wrong, set encoding.")
    return encoding
