"""Learn the estimation-error matrix Ξ of a robust portfolio by gradient descent."""

import lazy_loader

from diffxi._version import __version__ as __version__

# __init__.pyi lists the names. Each is imported on first use, so `--help` does not wait for torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
