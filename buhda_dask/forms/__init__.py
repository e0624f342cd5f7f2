"""What a change looks like. Each module here defines one `FORM`, and is found by being here."""

import importlib
import pkgutil

from .form import NO_CHANGE, Form

_MODULES = [module.name for module in pkgutil.iter_modules(__path__) if module.name != "form"]
_FOUND = [importlib.import_module(f"{__name__}.{name}").FORM for name in _MODULES]

FORMS: dict[int, Form] = {form.code: form for form in sorted(_FOUND, key=lambda form: form.code)}
SEASONAL_CODES = [code for code, form in FORMS.items() if form.is_seasonal]


def codes_by_name() -> dict[str, int]:
    return {form.name: code for code, form in FORMS.items()}


__all__ = ["FORMS", "NO_CHANGE", "SEASONAL_CODES", "Form", "codes_by_name"]
