"""Files and named data sets, read as labelled returns. __init__.pyi lists the readers."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
