"""From one level to another at an even rate."""

from .form import Form

# With only one value on its way, a ramp would be a jump beside an outlier.
FORM = Form("ramp", code=2, odds=0.05, shortest=3, longest=1 / 3, may_bend=True)
