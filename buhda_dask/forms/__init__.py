"""What a change looks like. Each form is one module here, and is found by being here."""

import importlib
import pkgutil

from .form import FORMS, Form, forms_for

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")

__all__ = ["FORMS", "Form", "forms_for"]
