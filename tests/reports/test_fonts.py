import matplotlib.font_manager
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen

from torchedu.reports.figures import style

RARE = "\U0002a6d6"  # a Chinese character that even Chinese fonts seldom have


@pytest.fixture
def bundled_fonts(monkeypatch):
    manager = matplotlib.font_manager.fontManager
    bundled = [font for font in manager.ttflist if font.fname.startswith(matplotlib.get_data_path())]
    monkeypatch.setattr(manager, "ttflist", bundled)
    return manager


def write_font(path, character):
    pen = TTGlyphPen(None)
    pen.moveTo((0, 0))
    pen.lineTo((400, 800))
    pen.lineTo((800, 0))
    pen.closePath()
    builder = FontBuilder(1000)
    builder.setupGlyphOrder([".notdef", "triangle"])
    builder.setupCharacterMap({ord(character): "triangle"})
    builder.setupGlyf({".notdef": TTGlyphPen(None).glyph(), "triangle": pen.glyph()})
    builder.setupHorizontalMetrics({".notdef": (900, 0), "triangle": (900, 0)})
    builder.setupHorizontalHeader(ascent=800, descent=-200)
    builder.setupNameTable({"familyName": "Triangle", "styleName": "Regular", "psName": "Triangle"})
    builder.setupOS2(usWeightClass=400)
    builder.setupPost()
    builder.save(path)


def figure_naming(school):
    figure, (panel,) = style.panels()
    panel.set_yticks([0.5], labels=[style.literal(school)])
    return figure


def test_a_name_is_drawn_in_an_installed_font_that_has_its_characters(bundled_fonts, tmp_path):
    write_font(tmp_path / "triangle.ttf", RARE)
    bundled_fonts.addfont(tmp_path / "triangle.ttf")
    assert b"Triangle" in style.render(figure_naming(f"School {RARE}"), "pdf")
    assert b"Triangle" not in style.render(figure_naming("École"), "pdf")


def test_characters_that_no_font_has_get_one_warning(bundled_fonts):
    with pytest.warns(UserWarning, match=f"No font .* '{RARE}'") as caught:
        style.render(figure_naming(f"School {RARE}{RARE}"), "png")
    assert len(caught) == 1
