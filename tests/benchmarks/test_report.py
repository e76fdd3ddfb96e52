import pytest

from benchmarks.report import table, with_range, write_section


def test_only_the_named_section_is_replaced(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("A\n<!-- a -->\nold\n<!-- /a -->\nB\n<!-- b -->kept<!-- /b -->\n")
    for _ in range(2):
        write_section("a", table(["n", "t"], [[12345, 0.12345]]), page)
    assert page.read_text() == (
        "A\n<!-- a -->\n\n| n | t |\n|---|---|\n| 12,345 | 0.123 |\n\n<!-- /a -->\n"
        "B\n<!-- b -->kept<!-- /b -->\n"
    )


def test_a_range_is_shown_only_if_the_values_differ():
    assert with_range(950, [1200, 900, 950]) == "950 (900\N{EN DASH}1,200)"
    assert with_range(0.5, [0.5, 0.5], ".2f") == "0.50"


def test_a_page_without_the_markers_is_left_alone(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("<!-- a -->\nprose")
    with pytest.raises(ValueError, match="/a"):
        write_section("a", "new", page)
    assert page.read_text() == "<!-- a -->\nprose"
