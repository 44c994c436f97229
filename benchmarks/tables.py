"""Write measured rows into a table of the manual."""

from pathlib import Path

ROOT = Path(__file__).parents[1]


def replace_rows(page, table, rows):
    """Put `rows` into the table after `<!-- table -->`, in place of those with their first cell."""
    path = ROOT / "docs" / page
    lines = path.read_text(encoding="utf-8").splitlines()
    start = lines.index(f"<!-- {table} -->") + 3
    end = next((at for at in range(start, len(lines)) if not lines[at].startswith("|")), len(lines))
    groups = {}
    for line in lines[start:end]:
        groups.setdefault(line.split("|")[1].strip(), []).append(line)
    for key in dict.fromkeys(row[0] for row in rows):
        groups[key] = [f"| {' | '.join(row)} |" for row in rows if row[0] == key]
    lines[start:end] = [line for group in groups.values() for line in group]
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
