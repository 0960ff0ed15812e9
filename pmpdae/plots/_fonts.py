"""Letters for names in any script: Matplotlib draws a box where its font has none."""

import warnings
from functools import cache

from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, fontManager, get_font
from matplotlib.text import Text


@cache
def _letters(file: str) -> frozenset[int]:
    try:
        return frozenset(get_font(file).get_charmap())
    except (OSError, RuntimeError):  # removed since Matplotlib listed it, or unreadable
        return frozenset()


def _file(family: str, weight: str | int = "normal") -> str:
    return findfont(FontProperties(family=[family], weight=weight))


@cache
def _family_with(letter: str) -> str | None:
    upright = [font for font in fontManager.ttflist if font.style == "normal"]
    for font in sorted(upright, key=lambda font: ("Sans" not in font.name, font.name)):
        is_boxes = "lastresort" in font.name.lower().replace(" ", "")
        if not is_boxes and ord(letter) in _letters(font.fname) & _letters(_file(font.name)):
            return font.name
    return None


def foreign_letters(figure: Figure) -> dict[Text, set[str]]:
    """For each text that has any, the letters that its fonts lack."""
    found = {}
    for text in figure.findobj(Text):
        if letters := {each for each in text.get_text() if not each.isascii()}:
            fonts = [
                _letters(_file(family, text.get_fontweight())) for family in text.get_fontfamily()
            ]
            if lacking := {x for x in letters if not any(ord(x) in font for font in fonts)}:
                found[text] = lacking
    return found


def supply_letters(figure: Figure) -> None:
    """Take them from any installed font. Failing that, their numbers keep names apart."""
    absent: set[str] = set()
    for text, letters in foreign_letters(figure).items():
        families = {letter: _family_with(letter) for letter in letters}
        text.set_fontfamily([*text.get_fontfamily(), *sorted(filter(None, set(families.values())))])
        text.set_fontweight("normal")  # a bold face often has fewer letters
        numbers = {ord(x): f"‹{ord(x):X}›" for x, family in families.items() if not family}
        text.set_text(text.get_text().translate(numbers))
        absent.update(map(chr, numbers))
    if absent:
        warnings.warn(
            f"No font that Matplotlib knows has {''.join(sorted(absent))[:20]!r}, so the plot "
            "gives their Unicode numbers. Install one, such as Noto Sans for that script, and "
            "delete the font list in matplotlib.get_cachedir().",
            stacklevel=3,
        )
