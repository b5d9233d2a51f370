"""The arguments that `filter` and `export` share."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

from jaxtransfer.tables import ReadOptions

LogFile = Annotated[Path, Parameter(help="A text table, JSON Lines, xlsx or Parquet file. It may be in a gzip or zip.")]
Time = Annotated[
    str | None,
    Parameter(help="The column of the time, or several such as Date,Time. If there is none, give --time-step."),
]
MotionKind = Annotated[
    Literal["level", "velocity"] | None,
    Parameter(help="Whether the level wanders, or its velocity. By default, a fitted mixture of the two."),
]
ProcessNoise = Annotated[
    str | None, Parameter(help="The standard deviation of the change in level, or in velocity, over one second.")
]


@dataclass(frozen=True, kw_only=True)
class _ReadFlags(ReadOptions):
    """Two of the options may start with a minus sign, and the markers of a gap stay text."""

    timezone: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None
    missing: Annotated[tuple[str, ...], Parameter(allow_leading_hyphen=True, show_default=False)] = ()


Reading = Annotated[_ReadFlags | None, Parameter(name="*", group="Reading files")]
