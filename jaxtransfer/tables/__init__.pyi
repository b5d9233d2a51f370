from .loader import list_columns as list_columns
from .loader import read_log as read_log
from .log import Log as Log
from .options import ReadOptions as ReadOptions
from .writing import check_not_input as check_not_input
from .writing import write_table as write_table

__all__ = ["Log", "ReadOptions", "check_not_input", "list_columns", "read_log", "write_table"]
