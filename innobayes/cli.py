"""The command line. Exit codes: 0 done, 2 bad input, 3 done but not converged."""

import io
import pkgutil
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from cyclopts import App, CycloptsError

from innobayes import __version__
from innobayes.errors import EstimationError, InnobayesError, require_choice

app = App(
    name="innobayes",
    help="Fit models of R&D, patents and spillovers the Bayesian and the classical way.",
    version=__version__,
)


@app.command
def demo(study: str = "patents", /, *, output: Path | None = None) -> int:
    """Run an example study on real data, print the comparison and write the report.

    Parameters
    ----------
    study
        The example's name. A wrong one lists them all.
    output
        The folder for the fits and the report; results/STUDY by default.
    """
    package = import_module("innobayes.examples.studies")
    require_choice("study", study, (m.name for m in pkgutil.iter_modules(package.__path__)))
    example = import_module(f"{package.__name__}.{study}").study()
    return 0 if example.run(output or Path("results", study)) else 3


@app.command
def run(study: Path, /, *, output: Path | None = None) -> int:
    """Run the study in a TOML file, print the comparison and write the fits and the report.

    The file lists `methods`, such as ["nuts", "msl"], and may give a `title` and a `seed`. Its
    table `data` has the `file` and the other arguments of read_panel, such as `firm` and `year`.
    Its table `model` has the model's `name` and its arguments. The optional table `priors` replaces
    priors by name, and `options.METHOD` holds a method's options. The manual's page on the command
    line has a whole example.

    Parameters
    ----------
    study
        The study file.
    output
        The folder for the fits and the report; by default results/NAME beside the study file.
    """
    from innobayes.study import read_study

    return 0 if read_study(study).run(output or study.parent / "results" / study.stem) else 3


@app.command
def inspect(
    file: Path,
    /,
    *,
    firm: str | None = None,
    year: str | None = None,
    industry: str | None = None,
    step: int = 1,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    frequency: str | None = None,
) -> None:
    """Show how a data file is read: each column's type, range and missing values.

    With --firm and --year, also check it as a panel. The options are those of read_panel.
    """
    from innobayes.data_prep.files.inspection import describe
    from innobayes.data_prep.files.reading import read_table

    options = {"sheet": sheet, "encoding": encoding, "delimiter": delimiter, "decimal": decimal}
    table = read_table(file, firm, year, industry, **options)
    print(describe(table, firm, year, industry, step, frequency))


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code."""
    # A console that cannot show a name, as on Windows, must not end the run.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        command, bound, _ = app.parse_args(arguments, print_error=True, exit_on_error=False)
        return command(*bound.args, **bound.kwargs) or 0
    except CycloptsError:
        return 2
    except InnobayesError as error:
        print(f"innobayes: {error}", file=sys.stderr)
        return 3 if isinstance(error, EstimationError) else 2
    except KeyboardInterrupt:
        print("innobayes: interrupted. Finished fits are saved.", file=sys.stderr)
        return 130
