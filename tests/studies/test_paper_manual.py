"""The tables that are written into the manual's page of results."""

import pandas as pd
import pytest


def test_the_page_shows_the_stored_results(script):
    manual = script("paper.manual")
    page = manual.PAGE.read_text(encoding="utf-8")
    assert page == manual.filled(page, manual.tables()), "Run studies/draw_coverage.py, and check the page's prose."


def test_only_the_named_table_is_replaced(script):
    filled, table = script("paper.manual").filled, pd.DataFrame({"drift": [-0.04]})
    page = "Text.\n\n<!-- table: a -->\n\n| Old |\n| --- |\n| 1 |\n\n| Other |\n"
    assert filled(page, {"a": table}) == "Text.\n\n<!-- table: a -->\n\n| Drift |\n| --- |\n| 0.0 |\n\n| Other |\n"
    with pytest.raises(ValueError, match="no line <!-- table: b -->"):
        filled(page, {"b": table})
