"""Write measured tables into the docs, between `<!-- NAME -->` and `<!-- /NAME -->`."""

from collections.abc import Iterable, Sequence
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PAGE = ROOT / "docs" / "benchmarks.md"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Format a Markdown table. Integers get thousands separators, floats three digits."""
    lines = [header, *([_cell(value) for value in row] for row in rows)]
    if any(len(line) != len(header) for line in lines):
        raise ValueError(f"Every row needs {len(header)} cells, like the header.")
    first, *others = ("| " + " | ".join(line) + " |" for line in lines)
    return "\n".join([first, "|---" * len(header) + "|", *others])


def span(values: Sequence[float], form: str = ",.0f") -> str:
    """From the least of the values to the most."""
    return f"{min(values):{form}}\N{EN DASH}{max(values):{form}}"


def with_range(middle: float, values: Sequence[float], form: str = ",.0f") -> str:
    """A median and, unless all the values are equal, their range."""
    text = f"{middle:{form}}"
    return text if min(values) == max(values) else f"{text} ({span(values, form)})"


def write_section(name: str, markdown: str, page: Path = PAGE) -> None:
    """Replace what stands between the markers of `name`, and leave the rest of the page alone."""
    opening, closing = f"<!-- {name} -->", f"<!-- /{name} -->"
    before, _, rest = page.read_text(encoding="utf-8").partition(opening)
    _, found, after = rest.partition(closing)
    if not found:
        raise ValueError(f"{page} has no place for this table: add '{opening}' and '{closing}'.")
    page.write_text(f"{before}{opening}\n\n{markdown.strip()}\n\n{closing}{after}", "utf-8")


def publish(name: str, markdown: str, quick: bool, page: Path = PAGE) -> None:
    """Print a section and, unless it comes from a quick run, write it."""
    print(f"\n{markdown}")
    if not quick:
        write_section(name, markdown, page)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)
