"""Delimited text: its compression, encoding and delimiter, and its records with their line numbers."""

import codecs
import collections
import csv
import io
import itertools
import re
from collections.abc import Callable, Iterator
from typing import IO, NamedTuple

import numpy as np
import polars as pl

from siita_jax import limits
from siita_jax.errors import InputError
from siita_jax.tables.cells.sources import File
from siita_jax.tables.reading import Reading, log

BLOCK_CHARACTERS = 2**23
SAMPLE_ROWS = 200
_WHITESPACE = " "
_DELIMITERS = ("::", "\t", ";", ",", "|", _WHITESPACE)  # Of two that fit equally, the earlier is rarer in cells.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3,}|[\x81\x83\x8d\x8f\x90\x9d]")  # Western accents come one or two at a time.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Records(NamedTuple):
    """A list of cells per record, and the line each began on."""

    cells: pl.Series
    lines: np.ndarray


def _checked_blocks(path: File) -> Iterator[bytes]:
    line, length = 1, 0
    for block in path.blocks(limits.MAX_LINE_BYTES // 8):
        last = max(block.rfind(b"\n"), block.rfind(b"\r"))
        line, length = line + block.count(b"\n"), len(block) - last if last >= 0 else length + len(block)
        if length > limits.MAX_LINE_BYTES:
            raise InputError(f"{path}, line {line}: longer than {limits.MAX_LINE_BYTES:,} bytes, which is the limit.")
        yield block


def _encoding(path: File, declared: str | None, usual: str | None) -> str:
    """This reads the whole file, and so also checks the limits on its size. `usual` is that of earlier files."""
    blocks = _checked_blocks(path)
    start = (first := next(blocks, b""))[:4096]
    known = next((name for mark, name in _MARKS.items() if start.startswith(mark)), declared)
    if not known and start.count(0) > len(start) / 4:
        known = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if known:
        collections.deque(blocks, 0)
        return known
    if 0 in start:
        line = start.count(b"\n", 0, start.index(0)) + 1
        raise InputError(f"{path}, line {line}: a NUL byte. This is not plain text, Parquet, Feather or xlsx.")
    decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
    invalid = valid = foreign = 0
    for block in itertools.chain([first], blocks, [b""]):
        if not (text := decoder.decode(block, final=not block)).isascii():
            invalid += len(re.findall("[\udc80-\udcff]", text))
            valid += len(re.findall("[^\0-\x7f\udc80-\udcff]", text))
            foreign += sum(map(len, _NOT_WESTERN.findall(block)))
    if invalid <= valid:
        return "utf-8"  # Stray bytes are reported with their line when they are reached.
    if usual and not codecs.lookup(usual).name.startswith("utf"):
        return usual
    if foreign > invalid / 4:
        raise InputError(f"{path} is neither UTF-8 nor Western European. Name its encoding, as in --encoding=cp1251.")
    log.info("%s is not UTF-8; read as Western European (cp1252). If it is not, pass --encoding.", path)
    return "cp1252"


class TextFile:
    """`recognises` says whether a record is the header that the caller is looking for."""

    def __init__(
        self, path: File, reading: Reading, recognises: Callable[[list[str]], bool], usual: str | None
    ) -> None:
        self.path = path
        self._encoding = _encoding(path, reading.encoding, usual)
        self._has_comments = ".tns" in path.suffixes
        with self._open() as file:
            head = [line.lstrip("\ufeff") for line in itertools.islice(file, SAMPLE_ROWS)]
        declared = re.fullmatch(r'"?sep=(.)"?\n', head[0]) if head else None
        self.delimiter = (
            {"tab": "\t", r"\t": "\t"}.get(reading.delimiter or "", reading.delimiter)
            or (declared and declared[1])
            or (_WHITESPACE if self._has_comments else _best_delimiter(head, recognises))
        )
        self.may_have_row_names = self.delimiter in (_WHITESPACE, "\t") or "".join(head[:1]).startswith('"')

    def _open(self) -> IO[str]:
        try:
            return io.TextIOWrapper(self.path.open(), self._encoding, errors="surrogateescape")
        except LookupError:
            raise InputError(f'"{self._encoding}" is not a text encoding.') from None

    def records(self) -> Iterator[Records]:
        line = 1
        with self._open() as file:
            while text := file.read(BLOCK_CHARACTERS) + file.readline():
                text = text.replace("\ufeff", "").rstrip("\x1a\0")
                if not text.isascii() and (stray := re.search("[\udc80-\udcff]", text)):
                    line += text.count("\n", 0, stray.start())
                    raise InputError(f"{self.path}, line {line}: not valid {self._encoding}. Pass --encoding.")
                if '"' in text and len(self.delimiter) == 1:
                    records, read = self._quoted(text, file, line)
                else:
                    records = self._unquoted(text, line)
                    read = len(records.lines)
                line += read
                yield records

    def _unquoted(self, text: str, first: int) -> Records:
        lines = pl.Series([text.removesuffix("\n")]).str.split("\n")[0]
        if self._has_comments:
            lines = lines.str.replace("#.*", "")
        cells = lines.str.extract_all(r"\S+") if self.delimiter == _WHITESPACE else lines.str.split(self.delimiter)
        return Records(cells, first + np.arange(len(lines)))

    def _quoted(self, text: str, rest: IO[str], first: int) -> tuple[Records, int]:
        """A quoted cell may run over several lines, and past the end of the block."""
        lines = io.StringIO(text).readlines()
        # Spaces between a closing quote and the delimiter are padding, which a strict reader would refuse.
        padding = re.compile(rf'(?<!")" +(?={re.escape(self.delimiter)}|$)')
        tidy = (padding.sub('"', line) if '" ' in line else line for line in itertools.chain(lines, rest))
        reader = csv.reader(tidy, delimiter=self.delimiter, skipinitialspace=True, strict=True)
        rows, starts = [], []
        try:
            while reader.line_num < len(lines):
                starts.append(first + reader.line_num)
                rows.append(next(reader))
        except csv.Error as error:
            if "field limit" in str(error):
                raise InputError(
                    f"{self.path}, line {starts[-1]}: a cell passes the limit of {csv.field_size_limit():,} "
                    "characters, or its quote is never closed."
                ) from None
            raise InputError(
                f"{self.path}, line {starts[-1]}: a quoted cell is not closed properly ({error}). "
                "Quote the whole cell, and double any quote inside it."
            ) from None
        return Records(as_cells(rows), np.array(starts)), reader.line_num


def as_cells(rows: list[list[str]]) -> pl.Series:
    """Polars builds a list column slowly from Python lists, and quickly by splitting."""
    return pl.Series(["\0".join(row) for row in rows], dtype=pl.String).str.split("\0")


def _best_delimiter(head: list[str], recognises: Callable[[list[str]], bool]) -> str:
    def fit(delimiter: str) -> tuple[bool, float]:
        if len(delimiter) > 1:
            rows = [line.split(delimiter) for line in head if line.strip()]
        else:
            try:
                rows = [row for row in csv.reader(head, delimiter=delimiter, skipinitialspace=True) if row]
            except csv.Error:
                return False, 0
        widths = collections.Counter(len(row) for row in rows if len(row) > 1)
        share = round(max(widths.values(), default=0) / max(len(rows), 1), 2)
        if delimiter == _WHITESPACE:  # Spaces are common inside cells, so they must fit nearly every line.
            share = 0.5 * (share > 0.9 or (len(rows) > 1 and widths[len(rows[0]) + 1] == len(rows) - 1))
        return share > 0 and any(map(recognises, rows)), share

    best = max(_DELIMITERS, key=fit)
    return best if fit(best)[1] else ","
