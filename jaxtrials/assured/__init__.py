"""The estimators for assured allocation, one to a file."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, ["u"])
