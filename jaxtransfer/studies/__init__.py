"""Monte-Carlo studies: the bundled ones, and what to do with the results of `sweep`."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
