"""Decodes text files, in every encoding that they could be in."""

import codecs
import contextlib
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import field_validator

from torchedu.errors import InputError
from torchedu.support.fields import ConfigSection
from torchedu.tables.code_pages import legacy_readings

MAX_BYTES = 50_000_000

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SELDOM_MEANT = re.compile(
    "[\u0180-\u019f\u01a2-\u01ae\u01b1-\u01cc\u01dd-\u0217\u021c-\u0258\u025a-\u02ba\u0330-\u0383"
    "\u03cf-\u03ff\u0460-\u048f\u04ea-\u0530\u0700-\u077f]"
)


class FileOptions(ConfigSection):
    """The `files` section, which settles what a table's own bytes leave ambiguous."""

    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | list[str] | None = None  # a list has one for each of a region's two tables
    where: list[str] | None = None  # of "COLUMN=VALUE"; only the rows that match all are read

    def for_table(self, index: int) -> Self:
        is_list = isinstance(self.sheet, list)
        return (
            self.model_copy(update={"sheet": self.sheet[index] or None}) if self.sheet and is_list else self
        )

    @field_validator("where")
    @classmethod
    def _are_conditions(cls, conditions: list[str] | None) -> list[str] | None:
        if not all(all(map(str.strip, text.partition("="))) for text in conditions or ()):
            raise ValueError("should be COLUMN=VALUE, such as state=Ohio")
        return conditions

    @field_validator("sheet", mode="before")
    @classmethod
    def _as_name(cls, sheet: Any) -> Any:
        if isinstance(sheet, list):
            if len(sheet) != 2:
                raise ValueError("should be a sheet's name, or a list of two")
            return list(map(str, sheet))
        return str(sheet) if isinstance(sheet, int) else sheet  # --set reads the name 2026 as a number

    @field_validator("encoding")
    @classmethod
    def _known(cls, encoding: str | None) -> str | None:
        try:
            "a".encode(encoding or "ascii")
        except (LookupError, ValueError):
            raise ValueError("is not a known text encoding, such as cp1252 or gb18030") from None
        return encoding


def read_bytes(path: Path, most: int = MAX_BYTES) -> bytes:
    try:
        size = path.stat().st_size
        if size > most:
            raise InputError(f"{path} is {size / 1e6:,.3g} MB; the limit is {most / 1e6:g} MB.")
        with path.open("rb") as file:
            return file.read(most)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error


def decode(path: Path, data: bytes, legacy_encoding: str | None) -> dict[str, str]:
    """Every plausible reading of `data` by encoding, the likeliest first. Unicode has one reading."""
    encoding = _unicode_encoding(data) or legacy_encoding or ("utf-8" if _is_damaged_utf8(data) else None)
    try:
        readings = {encoding: data.decode(encoding)} if encoding else legacy_readings(data)
        if encoding == "utf-8" and _SELDOM_MEANT.search(readings[encoding]):
            # Short Chinese text can be valid UTF-8 by accident, and then reads as rare letters.
            with contextlib.suppress(UnicodeDecodeError):
                rival = legacy_encoding or "gb18030"
                readings = {rival: data.decode(rival)} | ({} if legacy_encoding else readings)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(f"{path}, row {line}: the bytes are not valid {encoding} text.") from None
    if not readings or any("\0" in text.rstrip("\0") for text in readings.values()):
        raise InputError(f"{path} is not text in a known encoding. Save it as UTF-8.")
    return {name: re.sub("\r+\n|\r", "\n", text.strip("\ufeff\0\x1a")) for name, text in readings.items()}


def _unicode_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    if head.count(0) > len(head) / 8:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        data.decode()
    except UnicodeDecodeError:
        return None
    return "utf-8"


def _is_damaged_utf8(data: bytes) -> bool:
    """A code page's bytes seldom form UTF-8 by chance, so a few that do not are stray ones."""
    text = data.decode(errors="replace")
    stray = text.count("\ufffd")
    return len(text) - len(text.encode("ascii", "ignore")) - stray >= 4 * stray


def tidy(text: str) -> str:
    """`text` in one Unicode form, without invisible characters or repeated spaces."""
    if not text.isascii():
        text = re.sub("[\u200b\u200e\u200f\u2060\ufeff]", "", unicodedata.normalize("NFC", text))
    return " ".join(text.split())


def read_toml_text(path: Path, most: int = MAX_BYTES) -> str:
    """Its meaning lies in keys and quoted strings, so its comments may be in any encoding."""
    readings = decode(path, read_bytes(path, most), None)
    if len({re.sub(r"(?m)#[^\"'\n]*$|^\s*#.*$", "", text) for text in readings.values()}) > 1:
        raise InputError(f"{path} is not Unicode, and could be {' or '.join(readings)}. Save it as UTF-8.")
    # Text pasted from a page has no-break spaces around its keys.
    text = next(iter(readings.values()))
    return re.sub(r"""(?m)^[^"'\n]*""", lambda keys: keys[0].replace("\xa0", " "), text)


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_toml_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None
