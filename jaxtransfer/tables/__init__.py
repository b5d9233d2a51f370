"""Reading sensor logs as people save them, and writing tables that open safely in a spreadsheet.

Names are imported on first use, so that the command line has `ReadOptions` without waiting for pandas.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
