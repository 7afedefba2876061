"""Turn a file's bytes into UTF-8, in such a way that a store's series keep their names."""

import codecs
import io
import re
from functools import lru_cache
from itertools import filterfalse, islice

from sgdlm.errors import InputError
from sgdlm.inputs.reading.options import ReadOptions

_UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
# A few names are little evidence, so rarer code pages are read only when they are asked for.
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "gb18030", "cp949", "cp932", "euc_jp", "cp950"]
_SUBSETS = {"big5hkscs": "cp950", "euc_jis_2004": "euc_jp"}  # chardet names these by their extensions.
_CURRENCY_SIGNS = {"£", "¥", "€"}  # Some code pages have letters in their place.
_ADVICE = "Save it as CSV in UTF-8, or name an input's encoding with --encoding."
_BLOCK_BYTES, _BLOCKS_SAMPLED = 2**16, 64


def to_utf8(data: bytes, source: str, encoding: str | None, store: ReadOptions) -> tuple[bytes, str]:
    """Return the text in UTF-8, and the encoding that it had. Guess that, unless `encoding` is given."""
    encoding = encoding or ("ascii" if data.isascii() and b"\0" not in data else _guess(_sample(data), store))
    try:
        text = data if encoding == "ascii" and data.isascii() else data.decode(encoding).encode()
    except LookupError:
        raise InputError(f"no encoding is named {encoding!r}. Pass --encoding with one like utf-8.") from None
    except UnicodeError:
        raise InputError(f"{source}: cannot read it as {encoding}. {_ADVICE}") from None
    if b"\0" in text:
        raise InputError(f"{source}: holds zero bytes, so it may be damaged or not text. {_ADVICE}")
    while text.startswith(codecs.BOM_UTF8):
        text = text[3:]
    return text.removesuffix(b"\x1a"), encoding


def _sample(data: bytes) -> bytes:
    """Pick the distinct cells that are not ASCII, without their digits. Rows of numbers mislead chardet."""
    start = data[:1024]
    if b"\0" in start or start.startswith(codecs.BOM_UTF8):  # UTF-16 and UTF-32 cannot be split as bytes.
        return start
    file = io.BytesIO(data)
    blocks = filterfalse(bytes.isascii, iter(lambda: file.read(_BLOCK_BYTES) + file.readline(), b""))
    lines = b"".join(islice(blocks, _BLOCKS_SAMPLED)).translate(None, b"0123456789")
    cells = filterfalse(bytes.isascii, dict.fromkeys(re.split(rb"[,;\t\r\n]+", lines)))
    # With a line break first, a name such as OTTO cannot pass for the signature of a binary format.
    return b"".join(b"\n" + cell for cell in cells) + b"\n"


def _guess(sample: bytes, store: ReadOptions) -> str:
    """Let chardet choose between Unicode and the code pages that keep the store's names and the prices."""
    import chardet  # Most files are ASCII, and never need it.

    pages = [store.encoding] if store.encoding else _best_fitting(sample, store.series or frozenset())
    allowed = [*_UNICODE, *(pages if len(pages) > 1 else [])]
    guess = chardet.detect(sample, include_encodings=allowed, compat_names=False, no_match_encoding=None)
    name = guess["encoding"] or pages[0]
    return _SUBSETS.get(name, name)


def _best_fitting(sample: bytes, series: frozenset[str]) -> list[str]:
    """Return the encodings in which the sample holds the most currency signs and words of `series`."""
    known = _known_words(series)
    counts = {each: len(known & _words(sample.decode(each, "replace"))) for each in (*_CODE_PAGES, "utf-8")}
    return [encoding for encoding, count in counts.items() if count == max(counts.values())]


@lru_cache(1)  # A folder asks once for each file.
def _known_words(series: frozenset[str]) -> set[str]:
    return _words(re.sub("[0-9]", "", " ".join(series))) | _CURRENCY_SIGNS


def _words(text: str) -> set[str]:
    """Split at spaces and punctuation, and keep what is not ASCII."""
    return set(filterfalse(str.isascii, re.split(r"[\0-?]+", text)))
