"""Planning, simulation and randomisation."""

import lazy_loader

_find, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    """Load a name on first use. It may be spelled with "randomiz"."""
    spelled = name.replace("andomiz", "andomis")
    return _find(spelled if spelled in __all__ else name)
