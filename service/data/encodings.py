"""Text in any encoding, as UTF-8."""

import codecs
import json
import re
from collections import deque
from collections.abc import Iterator
from itertools import chain

from service.data.content import Content
from service.data.signatures import FORMATS
from service.data.spill import Spill
from service.engine.base.errors import InputError, Notice, quoted
from service.engine.base.limits import Limits

_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("cp874", "cp932", "cp949", "cp950", "gb18030"),
)
_FOREIGN_BYTE = re.compile(rb"[\x80-\xff]")
_PHRASE = re.compile(rb"[ @-\xff]+")
# In Western text, accented letters are few to a word, and signs do not stand inside words.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{4}|[a-z][£¥³¹¼¾¿¯][a-z]|\ufffd", re.IGNORECASE)
# A few Russian words pass for Korean with the detector; the reverse would mix the letter case.
_NOT_CYRILLIC = re.compile(r"[а-яё][А-ЯЁ]|[А-ЯЁ]{2}[а-яё]|[^\x00-\x7fА-яЁёІіЇїЄє№«»–—]|[a-z][А-я]")
_SAMPLE = 2**18


class _Undecodable(Exception):
    """Its argument is the place of the first byte at fault."""


def as_utf8(
    content: Content, stated: str | None, limits: Limits, spill: Spill | None
) -> tuple[Content, str, tuple[Notice, ...]]:
    """The text without a byte-order mark, its encoding, and a warning if that is a guess."""
    encoding = stated or json.detect_encoding(content.head).removesuffix("-sig")
    if encoding == "utf-8":
        if marked := content.head.startswith(codecs.BOM_UTF8):
            content = content.cut(len(codecs.BOM_UTF8))
        if all(map(bytes.isascii, content.steps())):
            return content, encoding, ()
    limits.require_memory(6 * len(content.head), "Decoding the file")
    try:
        return _transcoded(content, encoding, spill), encoding, ()
    except _Undecodable as error:
        sample = _foreign_phrases(content)
        if stated or encoding != "utf-8" or marked or _mostly_utf8(sample):
            raise _refusal(content, encoding, error) from None
    encoding = _code_page(sample)
    try:
        text = _transcoded(content, encoding, spill)
    except _Undecodable as error:
        raise _refusal(content, encoding, error) from None
    example = quoted(sample.partition(b"\n")[0].decode(encoding, "replace"), 40)
    message = (
        f"The file is not UTF-8, and was read as {encoding}. If {example} looks wrong, set "
        "'encoding'."
    )
    return text, encoding, (Notice("encoding", message),)


def _transcoded(content: Content, encoding: str, spill: Spill | None) -> Content:
    texts = _decoded(content, encoding)
    if encoding == "utf-8":
        deque(texts, maxlen=0)
        return content
    pieces = map(str.encode, chain([next(texts).removeprefix("\ufeff")], texts))
    try:
        return spill.gather(pieces) if spill else Content.of(b"".join(pieces))
    except UnicodeEncodeError:  # UTF-7 can spell half of a surrogate pair.
        raise _Undecodable(0) from None


def _decoded(content: Content, encoding: str) -> Iterator[str]:
    marks = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)
    if encoding in ("utf-16", "utf-32") and not content.head.startswith(marks):
        encoding += "-le"
    decoder, end = codecs.getincrementaldecoder(encoding)(), 0
    try:
        for step in content.steps():
            end += len(step)
            yield decoder.decode(step, final=end == len(content))
    except UnicodeDecodeError as error:
        raise _Undecodable(end - len(error.object) + error.start) from None
    except UnicodeError:
        raise _Undecodable(0) from None


def _foreign_phrases(content: Content) -> bytes:
    """The distinct runs of words that are not ASCII. Figures would only dilute the evidence."""
    start = before = 0
    for step in content.steps():
        if first := _FOREIGN_BYTE.search(step):
            start = max(before + first.start() - 100, 0)
            break
        before += len(step)
    phrases = dict.fromkeys(_PHRASE.findall(content.read(start, start + _SAMPLE)))
    return b"\n".join(phrase for phrase in phrases if not phrase.isascii())


def _mostly_utf8(sample: bytes) -> bool:
    text = sample.decode(errors="replace")
    broken = text.count("\ufffd")
    return sum(not character.isascii() for character in text) - broken >= 2 * broken


def _code_page(sample: bytes) -> str:
    if not _NOT_WESTERN.search(sample.decode("cp1252", "replace")):
        return "cp1252"
    cyrillic = sample.decode("cp1251", "replace")
    if re.search("[А-Я][а-я]{3}", cyrillic) and not _NOT_CYRILLIC.search(cyrillic):
        return "cp1251"
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=list(_CODE_PAGES), threshold=0.5).best()
    return "cp1252" if best is None else best.encoding


def _refusal(content: Content, encoding: str, error: _Undecodable) -> InputError:
    before = content.cut(0, error.args[0])
    line = max(sum(step.count(end) for step in before.steps()) for end in (b"\n", b"\r")) + 1
    return InputError(
        "invalid_encoding",
        f"Line {line} is not valid {encoding} text. Correct it, or name the file's encoding with "
        "'encoding', as in cp1252. If the file is not text, its format is not known. " + FORMATS,
        "encoding",
    )
