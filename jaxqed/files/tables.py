"""Tables of numbers, as spreadsheets and people save them."""

import csv
import io
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from decimal import Decimal
from typing import NamedTuple

from jaxqed.errors import JaxqedError, shorten
from jaxqed.files.text import SPREADSHEET_ERROR

_DELIMITERS = ",;\t| "
_TITLE_LINES = 200
_SUMMARY = re.compile(r"(?:(?:grand |sub)?total|sum|mean|average)s?:?", re.IGNORECASE)
_COMMENT = re.compile(f"#(?!{SPREADSHEET_ERROR})")
_LABEL = re.compile(r"#(?: ?[0-9]|\w)")
_PLAIN = re.compile(r"[+-]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][+-]?[0-9]{1,3})?")
_GROUPED = re.compile(
    r"\+?[1-9][0-9]{0,2}(?P<mark>[., '_\u2019])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)([.,][0-9]+))?"
)


class Row(NamedTuple):
    """The cells of the known columns, and where the row is."""

    cells: dict[str, str]
    where: str
    delimiter: str

    def number(self, column: str) -> float:
        return float(self._decimal(column, whole=False))

    def count(self, column: str) -> int:
        value = self._decimal(column, whole=True)
        text = self.cells[column]
        if value < 0 or value != value.to_integral_value() or value >= 2**63:
            raise JaxqedError(
                f"On {self.where}, {column} is {text}. Give a whole count, 0 or more."
            )
        _, digits, exponent = value.normalize().as_tuple()
        # 1E+6 and 2.5E+6 are round numbers as typed, but 1.234E+11 is a longer one cut short.
        if "E+" in text and len(digits) > 2 and int(exponent) > 0:
            raise JaxqedError(
                f"On {self.where}, {column} is {text}, which a spreadsheet may have rounded. "
                "Save the column with all its digits."
            )
        return int(value)

    def _decimal(self, column: str, whole: bool) -> Decimal:
        text = self.cells[column].lstrip("'").replace("\u2212", "-")
        plain = _PLAIN.fullmatch(text)
        grouped = _GROUPED.fullmatch(text)
        if plain and grouped:
            # The mark that separates cells is not also the decimal mark.
            if self.delimiter == "," and grouped["mark"] == ",":
                plain = None
            elif self.delimiter == "," and not whole:
                grouped = None
            else:
                raise JaxqedError(
                    f"On {self.where}, {column} is {text}, where '{grouped['mark']}' could mark "
                    "decimals or thousands. Drop the thousands mark, or add a decimal digit."
                )
        if grouped:
            return Decimal(text.replace(grouped["mark"], "").replace(",", "."))
        if plain:
            return Decimal(text.replace(",", "."))
        found = shorten(repr(text)) if text else "empty"
        raise JaxqedError(f"On {self.where}, {column} is {found}. Give a number.")


class Table(NamedTuple):
    rows: list[Row]
    unused: list[str]  # the headings of the other columns that hold anything
    commented: list[str]  # where a comment has the shape of a row


def plain_heading(heading: str) -> str:
    """Lower-case words, without those that only say that it is a count: numShots is shots."""
    words = re.sub(r"[\W_]+|(?<=[a-z]{2})(?=[A-Z])|(?<=^n)(?=[A-Z])", " ", heading).strip().lower()
    return re.sub(r"^(?:n |(?:number|num|no|nr|nb) (?:of )?)| counts?$", "", words)


def read_table(
    text: str,
    source: str,
    names: Mapping[str, str],
    is_header: Callable[[set[str]], bool],
    wanted: str,
    *,
    synonyms: Mapping[str, str],
    complements: Mapping[str, str],
    texts: Collection[str],
) -> Table:
    """The rows under the first line that `is_header`.

    `names` maps headings to columns, and so does `synonyms` for a column that has no other heading
    and whose entry in `complements` has none. The columns in `texts` need not hold numbers.
    """

    def columns_of(cells: list[str]) -> list[str | None]:
        named = [names.get(re.sub(r"[\W_]+", " ", cell).strip().lower()) for cell in cells]
        loose = [names.get(word) or synonyms.get(word) for word in map(plain_heading, cells)]
        taken = {*named, *(complements.get(a) for a in named if a)}
        return [a or (None if b in taken else b) for a, b in zip(named, loose, strict=True)]

    lines = text.split("\n")
    nearest = ""
    for start, line in enumerate(lines[:_TITLE_LINES]):
        for delimiter in _DELIMITERS:
            headings = next(_records([line], delimiter, source, start), (0, []))[1]
            columns = columns_of(headings)
            if is_header(set(filter(None, columns))):
                for column in filter(None, columns):
                    if columns.count(column) > 1:
                        raise JaxqedError(
                            f"Line {start + 1} of {source} has two {column} columns. Keep one."
                        )
                records = _records(lines[start + 1 :], delimiter, source, start + 1)
                body = (record for record in records if columns_of(record[1]) != columns)
                return _table(body, headings, columns, texts, source, delimiter)
            if not nearest and len(known := [*filter(None, columns)]) > 1:
                nearest = f" Line {start + 1} names only {', '.join(known)}."
    raise JaxqedError(f"No header row in {source}. It needs the columns {wanted}.{nearest}")


def _records(
    lines: list[str], delimiter: str, source: str, offset: int
) -> Iterator[tuple[int, list[str]]]:
    if delimiter == " ":
        lines = [" ".join(line.split()) for line in lines]
    reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if any("\n" in cell and cell.count(delimiter) > 1 for cell in cells):
                raise csv.Error("a quoted cell swallows the rows after it")
            yield offset + reader.line_num, [cell.strip() for cell in cells]
    except csv.Error as error:
        raise JaxqedError(
            f"Cannot read {source} up to line {offset + reader.line_num}: {error}. "
            "Check its quotes."
        ) from None


def _table(
    records: Iterator[tuple[int, list[str]]],
    headings: list[str],
    columns: list[str | None],
    texts: Collection[str],
    source: str,
    delimiter: str,
) -> Table:
    needed = 1 + max(i for i, column in enumerate(columns) if column)
    numeric = [i for i, column in enumerate(columns) if column and column not in texts]
    rows = []
    filled: set[int] = set()
    commented = []
    for number, cells in records:
        if not "".join(cells).strip("-: ") or cells[0].startswith("```"):
            continue
        where = f"line {number} of {source}"
        padded = cells + [""] * len(columns)
        if _COMMENT.match(cells[0]):
            if not any(_PLAIN.fullmatch(padded[i]) for i in numeric if i):
                continue
            # A label such as #1 begins a row; the same mark before a number or a word hides one.
            if 0 in numeric or not _LABEL.match(cells[0]):
                if delimiter != " " or len(cells) - len(columns) in (0, 1):
                    commented.append(where)
                continue
        if summary := next(filter(_SUMMARY.fullmatch, cells), None):
            raise JaxqedError(f"The row on {where} is a summary ({summary}), not data. Remove it.")
        # With spaces between cells, a missing one shifts the rest.
        if any(cells[len(columns) :]) or (delimiter == " " and len(cells) < needed):
            raise JaxqedError(
                f"There are {len(cells)} cells on {where}, under {len(columns)} headings. Give one "
                "for each, and quote any that holds the separator."
            )
        filled.update(i for i, cell in enumerate(cells) if cell)
        known = {column: cell for column, cell in zip(columns, padded, strict=False) if column}
        rows.append(Row(known, where, delimiter))
    unused = [headings[i] or f"column {i + 1}" for i in sorted(filled) if not columns[i]]
    return Table(rows, unused, commented)
