"""From bytes to text."""

import codecs
import re

from jaxvol.core.errors import DataError, ModelError
from jaxvol.io.vocabulary import is_known

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LATIN = ("cp1252", "cp1250", "mac_roman", "cp850", "iso8859_15", "iso8859_2", "cp1254")
_OTHERS = ("cp1251", "cp1253", "koi8_r", "cp932", "euc_jp", "gb18030", "cp949", "big5")
# Misread as Western, these differ only in their accents.
_CENTRAL = "zamknięci|zavření|otevření|závěr"


def decode(content: bytes, encoding: str | None, notes: list[str]) -> str:
    """By `encoding`, a byte-order mark or as UTF-8. Failing those, by the code page that makes most sense of it."""
    declared = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None) or _wide(content)
    try:
        return content.decode(declared or "utf-8").lstrip("\ufeff")
    except (LookupError, TypeError):
        raise ModelError(f"encoding must name a text encoding, such as 'cp1252', not {encoding!r}.") from None
    except UnicodeDecodeError as error:
        if declared:
            raise DataError(f"The file is not valid {declared} at byte {error.start:,}. Is it cut short?") from None
    content = content.removeprefix(codecs.BOM_UTF8)
    page = _code_page(content)
    notes.append(f"The text is not UTF-8, and was read as {page}. If names look wrong, say encoding= (--encoding).")
    return content.decode(page, errors="replace")


def _wide(content: bytes) -> str | None:
    """UTF-16 without a mark: digits have a zero byte each."""
    even = content[:400:2]
    odd = content[1:400:2]
    if max(even.count(0), odd.count(0)) > 0.6 * len(even) > 3 * min(even.count(0), odd.count(0)):
        return "utf-16-le" if odd.count(0) > even.count(0) else "utf-16-be"
    return None


def _code_page(content: bytes) -> str:
    """A price file has too few letters for statistics alone, so its known words and signs count first."""
    lines = [line for line in content[: 2**18].splitlines() if not line.isascii()][:40]
    sample = b"\n".join(line[:2000] for line in lines)
    texts = {page: sample.decode(page, errors="replace") for page in _LATIN + _OTHERS}
    best = max(texts, key=lambda page: _sense(texts[page]))
    western = texts["cp1252"]
    if _sense(texts[best]) > 0 or not re.search(r"[^\x00-\x7f]{3}|\ufffd|[A-Za-z][^\w\s\x00-\x7f\u2019][a-z]", western):
        return best if _sense(texts[best]) > 0 else "cp1252"
    import charset_normalizer

    guess = charset_normalizer.from_bytes(sample, cp_isolation=[*_LATIN, *_OTHERS]).best()
    return "cp1252" if guess is None else guess.encoding


def _sense(text: str) -> int:
    words = sum(not word.isascii() and is_known(word) for word in re.findall(r"[^\W\d]+", text))
    signs = re.findall(r"(?<![^\W\d])[€£¥]\s?\d|\d\s?[€£](?![^\W\d])|\d[\u00a0\u2019]\d", text)
    return words + len(signs) + len(re.findall(_CENTRAL, text, re.I))
