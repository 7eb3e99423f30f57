"""One self-contained HTML page, from sections that may each fail."""

import base64
import html
import io
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from bayes_ldv._errors import LdvWarning
from bayes_ldv._reporting.layout import Paragraph

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff }
body { max-width: 58rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.6rem } h2 { font-size: 1.2rem; margin-top: 2.2rem; border-bottom: 1px solid #ccc; break-after: avoid }
nav a { margin-right: 1rem; color: #0072b2; white-space: nowrap } section { overflow-x: auto }
table { border-collapse: collapse; margin: 1rem 0; font-size: 14px; font-variant-numeric: tabular-nums }
th, td { padding: 0.15rem 0.6rem; vertical-align: top } thead th { border-bottom: 1px solid #555 }
table:not(.facts) tbody tr:nth-child(even) { background: #f4f4f4 } .facts th { font-weight: 500; color: #555 }
img { display: block; max-width: 100%; margin: 1rem 0 }
.answer { border-left: 4px solid #0072b2; background: #eef6fb; padding: 0.1rem 0.8rem; font-size: 1.1rem }
.alert { border-left: 4px solid #d55e00; background: #fdf3ec; padding: 0.1rem 0.8rem; margin: 0.6rem 0 }
@media print { nav { display: none } img, tr { break-inside: avoid } }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


@dataclass(frozen=True)
class Section:
    """`content` yields HTML. What it has yielded before it fails is kept."""

    title: str
    content: Callable[[], Iterable[str]]


def alert(text: str) -> str:
    return f'<div class="alert">{Paragraph(text).html()}</div>'


def image(figure: Any, description: str) -> str:
    """Letters stay text in the SVG, so the reader's browser finds a font for any script."""
    from matplotlib import rc_context

    buffer = io.BytesIO()
    with rc_context({"svg.fonttype": "none", "svg.image_inline": True}):
        figure.savefig(buffer, format="svg", dpi=150, metadata={"Date": None})
    data = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{html.escape(description)}" src="data:image/svg+xml;base64,{data}">'


def _render(section: Section) -> tuple[str, bool]:
    pieces, failed = [], False
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            for piece in section.content():
                pieces.append(piece)
        except Exception as error:
            pieces.append(alert(f"This section could not be completed. {type(error).__name__}: {error}"))
            failed = True
    body = "".join(pieces)
    said = dict.fromkeys(str(each.message) for each in caught if issubclass(each.category, LdvWarning))
    return body + "".join(alert(f"Warning: {text}") for text in said if html.escape(text) not in body), failed


def page(title: str, sections: Sequence[Section], footer: str) -> tuple[str, list[str]]:
    """The page, and the titles of the sections that failed. A section that yields nothing is left out."""
    rendered = {section.title: _render(section) for section in sections}
    bodies = [(html.escape(name), body) for name, (body, _) in rendered.items() if body]
    links = " ".join(f'<a href="#s{k}">{name}</a>' for k, (name, _) in enumerate(bodies))
    main = "\n".join(f'<section id="s{k}"><h2>{name}</h2>{body}</section>' for k, (name, body) in enumerate(bodies))
    text = (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"<title>{html.escape(title)}</title><style>{_STYLE}</style></head>\n"
        f"<body><h1>{html.escape(title)}</h1><nav>{links}</nav>\n{main}\n"
        f"<footer>{Paragraph(footer).html()}</footer></body></html>\n"
    )
    return text, [name for name, (_, failed) in rendered.items() if failed]
