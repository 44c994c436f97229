"""Write measured rows into a table of the manual."""

import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def replace_rows(page, table, rows, keys=1):
    """Put `rows` into the table after `<!-- table -->`, in place of those with their first cells.

    A new row goes after the last one whose first cell starts with the same word.
    """
    path = ROOT / "docs" / page
    lines = path.read_text(encoding="utf-8").splitlines()
    start = lines.index(f"<!-- {table} -->") + 3
    end = next((at for at in range(start, len(lines)) if not lines[at].startswith("|")), len(lines))
    groups = {}
    for line in lines[start:end]:
        groups.setdefault(tuple(x.strip() for x in line.split("|")[1 : keys + 1]), []).append(line)
    order = list(groups)
    for key in dict.fromkeys(tuple(row[:keys]) for row in rows):
        groups[key] = [f"| {' | '.join(row)} |" for row in rows if tuple(row[:keys]) == key]
        if key not in order:
            kin = [at for at, each in enumerate(order) if _first_word(each) == _first_word(key)]
            order.insert(kin[-1] + 1 if kin else len(order), key)
    lines[start:end] = [line for key in order for line in groups[key]]
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")


def _first_word(key):
    return key[0].replace(",", " ").split()[0]


def record_growth(task, growth):
    """Fill in the growth of a row that `record` wrote."""
    print(f"{task}: ten times the firms cost {growth:.1f} times the time", flush=True)
    for line in (ROOT / "docs" / "performance.md").read_text(encoding="utf-8").splitlines():
        if line.startswith(f"| {task} |"):
            row = [cell.strip() for cell in line.split("|")[1:-1]]
            replace_rows("performance.md", "speed", [[*row[:5], f"{growth:.1f}", *row[6:]]])


def record(
    task, *, baseline, ratio, target, seconds, memory, growth=None, agreement="", bound=False
):
    """Print one benchmark's row, and put it into docs/performance.md.

    With `bound`, the baseline did not finish, and the true ratio is higher.
    """
    short = ", not shown" if bound else ", missed"
    verdict = "" if target is None else f" (target {target}{short * bool(ratio < target)})"
    row = [
        task,
        baseline,
        "At least " * bound + f"{ratio:.{0 if ratio >= 20 else 1}f}{verdict}",
        seconds if isinstance(seconds, str) else f"{seconds:.3g}",
        f"{memory:.2f}",
        "" if growth is None else f"{growth:.1f}",
        agreement,
        f"`{Path(sys.argv[0]).name}`",
    ]
    print(" | ".join(row), flush=True)
    replace_rows("performance.md", "speed", [row])
