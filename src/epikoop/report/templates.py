"""Filling a page's template. Every page shares style.css, and escapes the text put into it."""

from importlib import metadata
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

_TEMPLATES = Environment(
    loader=PackageLoader("epikoop", ""),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def render(template: str, **values: Any) -> str:
    """The page of `template`, a path inside the package such as report/page.html."""
    return _TEMPLATES.get_template(template).render(version=metadata.version("epikoop"), **values)
