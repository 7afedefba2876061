"""From bytes in any common encoding to UTF-8."""

import codecs
import re
import warnings
from math import inf, log
from typing import NamedTuple

from sgdlm.errors import InputError, SgdlmWarning

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LATIN = ["cp1252", "cp1250"]
_ALPHABETS = [*_LATIN, "cp1251", "cp1253"]
_BYTES_SEARCHED, _WORDS_SEARCHED = 2**24, 2000
_ASCII, _RARE = log(1 / 40), log(1e-7)  # probabilities of one character
_ACCENT, _ODD = log(1 / 5), log(1 / 200)  # and factors on them
_PLAUSIBLE = -4.3  # the log probability of a byte of text that is read the right way
_ALPHABETS_PRIOR, _CLEAR_LEAD = 3.0, 1.0  # in nats


class _Block(NamedTuple):
    """A range of codes, with its characters' number and their share of usual text."""

    first: int
    last: int
    size: int
    share: float


# A few names are too little for a library's statistics. But each standard sets its common characters apart.
_EAST_ASIAN = {
    "gbk": [
        _Block(0xB0A1, 0xD7F9, 3755, 0.95),
        _Block(0xD8A1, 0xF7FE, 3008, 0.03),
        _Block(0xA1A1, 0xA3FE, 260, 0.02),
    ],
    "cp949": [
        _Block(0xB0A1, 0xC8FE, 2350, 0.98),
        _Block(0xCAA1, 0xFDFE, 4888, 0.002),
        _Block(0xA1A1, 0xA3FE, 260, 0.01),
    ],
    "cp932": [
        _Block(0x889F, 0x9872, 2965, 0.55),
        _Block(0x8140, 0x8396, 380, 0.4),
        _Block(0xA6, 0xDF, 58, 0.02),
        _Block(0x989F, 0xEAA4, 3390, 0.01),
    ],
    "euc_jp": [
        _Block(0xB0A1, 0xCFD3, 2965, 0.3),
        _Block(0xA4A1, 0xA5F6, 170, 0.3),
        _Block(0xA1A1, 0xA3FA, 210, 0.05),
    ],
    "cp950": [
        _Block(0xA440, 0xC67E, 5401, 0.97),
        _Block(0xA140, 0xA3BF, 400, 0.02),
        _Block(0xC940, 0xF9D5, 7652, 0.005),
    ],
}


def to_utf8(data: bytes, source: str) -> bytes:
    try:
        if encoding := _wide_encoding(data):
            data = data.decode(encoding).encode()
        elif not data.isascii():
            data = _decode_narrow(data, source).encode()
    except UnicodeError:
        raise InputError(f"{source}: cannot read it as text. Save it as CSV in UTF-8.") from None
    if b"\0" in data:
        raise InputError(
            f"{source}: holds zero bytes, so it is damaged or not text. Save it as CSV in UTF-8."
        )
    while data.startswith(codecs.BOM_UTF8):
        data = data[3:]
    return data.removesuffix(b"\x1a")


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    start = data[:400]
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return None


def _decode_narrow(data: bytes, source: str) -> str:
    try:
        return data.decode()
    except UnicodeDecodeError:
        unusual = re.findall(r"[^\0-\x7f]", data[:_BYTES_SEARCHED].decode(errors="replace"))
        found = re.findall(rb"[A-Za-z]{0,20}[\x80-\xff][^,;\t\r\n]*", data[:_BYTES_SEARCHED])
        words = b" ".join(list(dict.fromkeys(found))[:_WORDS_SEARCHED])
        plausible = max(_east_asian(words, each) for each in _EAST_ASIAN) > _PLAUSIBLE * len(words)
        if 5 * unusual.count("\ufffd") < len(unusual) and not plausible:
            raise  # It is damaged UTF-8, and a code page would garble its names.
    (lead, best), (second, rival) = sorted((_east_asian(words, each), each) for each in _EAST_ASIAN)[:-3:-1]
    if lead > max(_alphabetic(words, each) for each in _ALPHABETS) + _ALPHABETS_PRIOR:
        if lead - second < _CLEAR_LEAD:
            ours, theirs = (words.decode(each)[:20] for each in (best, rival))
            message = (
                f"{source}: its names are read as {ours!r}, but may be {theirs!r}. If so, save it in UTF-8."
            )
            warnings.warn(message, SgdlmWarning, stacklevel=2)
        return data.decode(best)
    # Stray accents are too few for statistics; other scripts show as runs of high bytes.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", data):
        return data.decode(max(_LATIN, key=lambda each: _alphabetic(words, each)))
    from charset_normalizer import from_bytes

    guess = from_bytes(words, cp_isolation=_ALPHABETS).best()
    return data.decode(guess.encoding if guess else "cp1252")


def _east_asian(words: bytes, encoding: str) -> float:
    """The log probability of the bytes."""
    try:
        codes = [int.from_bytes(letter.encode(encoding)) for letter in words.decode(encoding)]
    except UnicodeError:
        return -inf
    blocks = _EAST_ASIAN[encoding]
    return sum(
        next((log(each.share / each.size) for each in blocks if each.first <= code <= each.last), _RARE)
        if code > 127
        else _ASCII
        for code in codes
    )


def _alphabetic(words: bytes, encoding: str) -> float:
    """The same. Read the wrong way, text is full of signs, and of capitals within words."""
    text, latin = words.decode(encoding, errors="replace"), encoding in _LATIN
    total = _ASCII * len(text)
    for before, now, after in zip(" " + text, text, text[1:] + " ", strict=False):
        if not now.isascii():
            sign = not now.isalpha() and (
                now not in "€£¥®°²³–’\xa0" or (after.isalpha() and now not in "’\xa0")
            )
            mixed = not latin and any(each.isascii() and each.isalpha() for each in (before, after))
            total += _ACCENT * latin + _ODD * (sign or mixed or (before.islower() and now.isupper()))
    return total
