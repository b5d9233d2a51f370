"""Reading sensor logs as people save them, and writing tables that open safely in a spreadsheet."""

from .log import Log
from .options import ReadOptions
from .reading import list_columns, read_log
from .writing import check_not_input, write_table

__all__ = ["Log", "ReadOptions", "check_not_input", "list_columns", "read_log", "write_table"]
