"""A fall or a rise that heals. It ends at the first value that is back at the old level."""

from .form import Form

# The shortest has three values at its full depth. Fewer would be outliers.
FORM = Form(
    "dip",
    code=4,
    odds=0.2,
    knots=((0, 0), (0.25, 1), (0.75, 1), (1, 0)),
    shortest=4,
    longest=1 / 3,
)
