"""From one level to another, between two steps."""

from .form import Form

FORM = Form("jump", code=1, odds=1.0, may_bend=True, may_fade=True)
