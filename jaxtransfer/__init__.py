"""Knowledge transfer between Bayesian filters, on JAX.

Names are imported on first use, so that `import jaxtransfer` and `jaxtransfer --help` stay quick.
"""

import lazy_loader

__version__ = "0.1.0"

# The public names are listed once, in __init__.pyi, where type checkers read them too.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
