"""The choices that settle what a file leaves open."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Literal, get_args

DateOrder = Literal["day-first", "month-first", "year-first"]
TimeUnit = Literal["ns", "us", "ms", "s", "min", "h", "d", "excel"]
DecimalMark = Literal[".", ","]

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read a table. Each field is the flag of the same name, and is detected when left out.

    Args:
        encoding: Text encoding, such as utf-8 or cp1251.
        delimiter: The character between fields, or tab, space, comma or semicolon.
        decimal: The decimal mark. The other one may group thousands.
        header_row: The line that holds the column names, counted from 1.
        no_header: The file has no column names. Choose columns by number, from 1.
        sheet: The sheet of a workbook, by name or by number from 1.
        date_order: How to read a date such as 03/04/2024.
        time_format: A strptime format for the time, such as '%d.%m.%Y %Hh%M'.
        time_unit: The unit of a numeric or epoch time. 'excel' means a spreadsheet's serial dates.
        timezone: The zone of dates that state none, such as Europe/Prague, UTC or +01:00.
        missing: Values that mean 'no reading', such as -9999. The flag may repeat.
        time_step: The time from one row to the next, for a log that has no time. In seconds, unless a unit is given.
        series_by: In a long table, the column that names each row's series. Series are then chosen in place of columns.
        value: In a long table, the column of the readings.

    >>> jt.ReadOptions(delimiter="semicolon", decimal=",", missing=-9999).delimiter
    ';'
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: DecimalMark | None = None
    header_row: int | None = None
    no_header: bool = False
    sheet: str | None = None
    date_order: DateOrder | None = None
    time_format: str | None = None
    time_unit: TimeUnit | None = None
    timezone: str | None = None
    missing: tuple[str | float, ...] = ()
    time_step: float | None = None
    series_by: str | None = None
    value: str | None = None

    def __post_init__(self) -> None:
        missing = (self.missing,) if isinstance(self.missing, str | Real) else tuple(self.missing)
        object.__setattr__(self, "missing", missing)
        if self.delimiter is not None:
            delimiter = _DELIMITER_NAMES.get(self.delimiter.lower(), self.delimiter)
            if len(delimiter) != 1 or delimiter in '"\r\n\0':
                raise ValueError(f"--delimiter must be one character, tab or space, not {self.delimiter!r}.")
            object.__setattr__(self, "delimiter", delimiter)
        for flag, value, kind in (
            ("--decimal", self.decimal, DecimalMark),
            ("--date-order", self.date_order, DateOrder),
            ("--time-unit", self.time_unit, TimeUnit),
        ):
            if value is not None and value not in get_args(kind):
                raise ValueError(f"{flag} must be one of {get_args(kind)}, not {value!r}.")
        if self.header_row is not None and self.header_row < 1:
            raise ValueError(f"--header-row counts from 1, but is {self.header_row}.")
        if self.header_row is not None and self.no_header:
            raise ValueError("Give --header-row or --no-header, not both.")
        if self.time_format is not None and self.time_unit is not None:
            raise ValueError("Give --time-format or --time-unit, not both.")
        if (self.series_by is None) != (self.value is None):
            raise ValueError("--series-by and --value go together: the column of the series, and that of the readings.")
        for name in ("series_by", "value") if self.series_by is not None else ():
            object.__setattr__(self, name, str(getattr(self, name)))
        if self.time_step is not None and not (isinstance(self.time_step, Real) and 0 < self.time_step < math.inf):
            raise ValueError(f"--time-step must be a positive number of seconds, not {self.time_step!r}.")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, ValueError):
                raise ValueError(f"--encoding {self.encoding!r} is not a known text encoding.") from None
        if self.timezone is not None:
            from .zones import zone_of  # which needs pandas

            try:
                zone_of(self.timezone)
            except (KeyError, ValueError, OSError):
                raise ValueError(
                    f"--timezone {self.timezone!r} is unknown. Use a name such as Europe/Prague, or an offset: +01:00."
                ) from None
