"""Read a known count of numbers from a text file, however it was typed or saved."""

import codecs
import math
import os
import re
import unicodedata
from pathlib import Path


def read_numbers(path: str | os.PathLike[str], count: int) -> list[float]:
    """Return the file's `count` numbers in reading order, from a column, a row or a table.

    Lines of text above the numbers and `#` comments are skipped. A comma may separate numbers or
    be their decimal mark: only one of the two readings gives `count` of them.
    """
    text = unicodedata.normalize("NFKC", _decode(Path(path).read_bytes()))
    text = text.replace("\N{MINUS SIGN}", "-")
    text = re.sub(r"""["'`\[\]\ufeff\u200b\x1a]""", " ", text)
    lines = [line.partition("#")[0] for line in text.splitlines()]
    try:
        return _parse(path, [re.sub("[,;|]", " ", line) for line in lines], count)
    except ValueError:
        if text.count(",") <= 2 * text.count("."):  # too few commas to be the decimal marks
            raise
    return _parse(path, [re.sub("[;|]", " ", line).replace(",", ".") for line in lines], count)


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32", errors="replace")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace")
    # Digits are the same in every code page, and a title's letters don't matter.
    return data.decode("utf-8", errors="replace")


def _parse(path: str | os.PathLike[str], lines: list[str], count: int) -> list[float]:
    numbers: list[float] = []
    skipped = ""
    for place, line in enumerate(lines, start=1):
        words = line.split()
        values = [_number(word) for word in words]
        if not numbers and values and values[0] is None:
            skipped = f" Line {place}, starting {words[0][:40]!r}, was taken for a heading."
            continue
        for word, value in zip(words, values, strict=True):
            if value is None or not math.isfinite(value):
                raise ValueError(
                    f"{path}, line {place}: {word[:40]!r} is not a finite number. Correct it, or "
                    "start a remark with #."
                )
            numbers.append(value)
    if len(numbers) != count:
        raise ValueError(
            f"{path} holds {len(numbers)} numbers, not {count}.{skipped} Save it as UTF-8 text "
            "with just the values: no index, coordinates or missing entries."
        )
    return numbers


def _number(word: str) -> float | None:
    try:
        return float(re.sub(r"(?<=\d)[dD](?=[-+\d])", "e", word))  # Fortran writes 1.0D-02
    except ValueError:
        return None
