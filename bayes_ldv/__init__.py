"""Limited dependent variable and sample selection models, by maximum likelihood and NUTS."""

from types import ModuleType as _ModuleType
from typing import TYPE_CHECKING as _TYPE_CHECKING

if _TYPE_CHECKING:
    from bayes_ldv._api.factories.choice import *  # noqa: F403
    from bayes_ldv._api.factories.selection import *  # noqa: F403
    from bayes_ldv._api.factories.single import *  # noqa: F403
    from bayes_ldv._api.factories.system import *  # noqa: F403
    from bayes_ldv._api.public import *  # noqa: F403
else:
    # The package loads on first use, so that the command line can answer --help at once.

    def _import_without_collecting(module: str) -> _ModuleType:
        """Importing makes many objects that last, and looking through them for garbage takes a sixth of its time."""
        import gc
        import sys
        from importlib import import_module

        if module in sys.modules or not gc.isenabled():
            return import_module(module)
        gc.disable()
        try:
            return import_module(module)
        finally:
            # This moves them to the oldest generation unexamined. Python freezes a few hundred objects of its own:
            # more are the caller's, and must stay frozen.
            if gc.get_freeze_count() < 1000:
                gc.freeze()
                gc.unfreeze()
            gc.enable()

    def __getattr__(name: str) -> object:
        from importlib import import_module, metadata

        if name == "__version__":
            return metadata.version("bayes-ldv")
        if name == "datasets":
            return import_module("bayes_ldv.datasets")
        if name == "__all__" or not name.startswith("_"):
            public = _import_without_collecting("bayes_ldv._api.public")
            globals().update({known: getattr(public, known) for known in ["__all__", *public.__all__]})
        if name not in globals():
            raise AttributeError(f"module 'bayes_ldv' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        __getattr__("__all__")
        return [*globals()["__all__"], "__version__"]
