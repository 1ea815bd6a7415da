"""One file per training objective. `config.method` names the file, which sets `METHOD`."""

import importlib
import pkgutil

from sejax.errors import check_choice
from sejax.methods.base import Method


def method_names() -> list[str]:
    names = [module.name for module in pkgutil.iter_modules(__path__)]
    return [
        name for name in names if hasattr(importlib.import_module(f"{__name__}.{name}"), "METHOD")
    ]


def method_class(name: str) -> type[Method]:
    check_choice("method", name, method_names())
    return importlib.import_module(f"{__name__}.{name}").METHOD
