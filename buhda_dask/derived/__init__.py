"""What may change, one file each. A change of any of them is one of a derived panel's mean."""

from . import correlation, spectrum, variance
from .derived import MEAN, Derived

DERIVED: dict[str, Derived] = {
    one.name: one for one in (MEAN, variance.DERIVED, spectrum.DERIVED, correlation.DERIVED)
}

__all__ = ["DERIVED", "MEAN", "Derived"]
