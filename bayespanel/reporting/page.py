"""The pieces of an HTML page that needs no other file."""

import base64
import html
import io
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import pandas as pd

from bayespanel._version import __version__
from bayespanel.display.grid import lay_out
from bayespanel.display.markup import as_html
from bayespanel.process_settings import shared_change

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1a1a1a; background: #fff;
  max-width: 62em; margin: 2em auto; padding: 0 1em; overflow-wrap: break-word }
h2 { border-bottom: 1px solid #bbb; margin-top: 1.8em }
h3 { margin: 1.6em 0 .5em }
nav a { margin-right: 1.2em; color: #005a8c }
.bayespanel, pre { overflow-x: auto; margin: .8em 0 }
table { font-variant-numeric: tabular-nums; margin-bottom: .5em }
th, td { padding: .1em .6em }
td { white-space: nowrap }
tbody th { font-weight: normal; min-width: 7em; max-width: min(24em, 40vw) }
tbody th { overflow-wrap: break-word }
caption, summary { font-weight: 600; padding-bottom: .3em }
summary { cursor: pointer }
figure { margin: 1em 0; break-inside: avoid }
figcaption, footer { font-size: 90%; color: #444 }
footer { margin-top: 3em }
img { max-width: 100% }
pre { font-size: 85%; white-space: pre-wrap }
.bayespanel pre { white-space: pre }
nav a { display: inline-block }
.caution { border-left: 4px solid #D55E00; background: #fdf3ec; padding: .4em .8em }
"""
# Twice a screen's, so that figures stay sharp when enlarged or printed.
_DPI = 180


def element(tag: str, text: object) -> str:
    return f"<{tag}>{html.escape(str(text))}</{tag}>"


def caution(text: str) -> str:
    return f'<p class="caution">{html.escape(text)}</p>'


def folded(title: str, content: str) -> str:
    return f"<details>{element('summary', title)}\n{content}</details>"


def frame(table: pd.DataFrame, title: str = "", notes: Iterable[str] = ()) -> str:
    return as_html(lay_out(table, title, list(notes)))


def picture(draw: Callable[[], "Figure"], caption: str) -> str:
    import matplotlib.pyplot as plt

    # A notebook must not show the figure, nor a user's dark theme reach the white page.
    with (
        shared_change("ioff", plt.ioff),
        shared_change("style", lambda: plt.style.context("default")),
    ):
        figure = draw()
        image = io.BytesIO()
        try:
            figure.savefig(image, format="png", dpi=_DPI, metadata={"Software": None})
        finally:
            plt.close(figure)
    caption = f"{caption} {getattr(figure, 'trouble', '')}".strip()
    source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
    width = round(figure.get_figwidth() * _DPI / 2)
    text = html.escape(caption)
    return (
        f'<figure><img alt="{text}" width="{width}" src="{source}">'
        f"<figcaption>{text}</figcaption></figure>"
    )


def page(title: str, opening: Iterable[str], sections: dict[str, list[str]]) -> str:
    anchors = {name: name.lower().replace(" ", "-") for name in sections}
    links = "".join(f'<a href="#{anchor}">{name}</a>' for name, anchor in anchors.items())
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        element("title", title),
        f"<style>{_STYLE}</style>\n</head>\n<body>",
        element("h1", title),
        f"<nav>{links}</nav>",
        *opening,
    ]
    for name, parts in sections.items():
        lines += [f'<h2 id="{anchors[name]}">{name}</h2>', *parts]
    return "\n".join([*lines, f"<footer>bayespanel {__version__}</footer>\n</body>\n</html>\n"])
