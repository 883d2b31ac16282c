"""Delimited text: its delimiter, and its records with their line numbers."""

import collections
import csv
import io
import itertools
import json
import re
from collections.abc import Callable, Iterator
from typing import IO, NamedTuple

import numpy as np
import polars as pl

from siita_jax import limits
from siita_jax.errors import InputError
from siita_jax.tables.cells.sources import File
from siita_jax.tables.reading import Reading

BLOCK_CHARACTERS = 2**23
SAMPLE_ROWS = 200
_WHITESPACE = " "
_DELIMITERS = ("::", "\t", ";", ",", "|", _WHITESPACE)  # Of two that fit equally, the earlier is rarer in cells.


class Records(NamedTuple):
    """A list of cells per record, and the line each began on."""

    cells: pl.Series
    lines: np.ndarray


def _check_lengths(path: File) -> None:
    line, length = 1, 0
    for block in path.blocks(limits.MAX_LINE_BYTES // 8):
        last = max(block.rfind(b"\n"), block.rfind(b"\r"))
        line, length = line + block.count(b"\n"), len(block) - last if last >= 0 else length + len(block)
        if length > limits.MAX_LINE_BYTES:
            raise InputError(f"{path}, line {line}: longer than {limits.MAX_LINE_BYTES:,} bytes, which is the limit.")


class TextFile:
    """`recognises` says whether a record is the header that the caller is looking for."""

    def __init__(self, path: File, reading: Reading, recognises: Callable[[list[str]], bool]) -> None:
        self.path = path
        _check_lengths(path)
        self._encoding = reading.encoding or json.detect_encoding(next(path.blocks(4), b""))  # Which form of Unicode.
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
                if ("\0" in text or not text.isascii()) and (stray := re.search("[\0\udc80-\udcff]", text)):
                    line += text.count("\n", 0, stray.start())
                    cause = "a NUL byte, so this is not text in" if stray[0] == "\0" else "this is not valid"
                    raise InputError(
                        f"{self.path}, line {line}: {cause} {self._encoding}. Save the file as UTF-8. Or, if all "
                        "your files share an encoding, name it: --encoding=cp1252 is that of Western European Windows."
                    )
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
    head = [re.sub(r"^# +", "", line) for line in head]  # As NumPy writes a header.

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
