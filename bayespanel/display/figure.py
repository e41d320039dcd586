"""A figure that finds fonts for labels in any script, or says that it cannot."""

from functools import cache
from typing import Any

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

from bayespanel.exceptions import listing, warn
from bayespanel.process_settings import filtering_warnings


class LabelledFigure(Figure):
    # What is wrong with its letters, once it has been drawn.
    trouble = ""

    def draw(self, renderer: Any) -> None:
        self._choose_fonts()
        with filtering_warnings("Glyph .* missing"):
            super().draw(renderer)

    def _choose_fonts(self) -> None:
        for axes in self.axes:
            # This gives the ticks their texts.
            axes.get_xticklabels()
            axes.get_yticklabels()
        lacking: list[str] = []
        for text in self.findobj(Text):
            if text.get_text().isascii():
                continue
            own = _letters(font_manager.findfont(text.get_fontproperties()))
            odd = [sign for sign in text.get_text() if sign.isprintable() and ord(sign) not in own]
            found = {sign: _family_with(sign) for sign in odd}
            lacking += [sign for sign, family in found.items() if family is None]
            families = [*text.get_fontfamily(), *filter(None, found.values())]
            text.set_fontfamily(list(dict.fromkeys(families)))
        if lacking and not self.trouble:
            self.trouble = (
                f"No installed font has the letters {listing(dict.fromkeys(lacking))}, so the "
                "figure shows boxes for them. Install one, such as Noto Sans for their script, and "
                "delete Matplotlib's cache of fonts."
            )
            warn(self.trouble)


@cache
def _letters(path: str) -> frozenset[int]:
    try:
        return frozenset(font_manager.get_font(path).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()


@cache
def _family_with(sign: str) -> str | None:
    fonts = sorted(font_manager.fontManager.ttflist, key=lambda f: ("Sans" not in f.name, f.name))
    for font in fonts:
        # The last resort has every letter, as a box.
        regular = font.style == "normal" and font.weight == 400 and "Last Resort" not in font.name
        if regular and ord(sign) in _letters(font.fname):
            return str(font.name)
    return None
