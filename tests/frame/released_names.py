"""Describe the public names and their arguments. Run once for each release, to freeze them.

python tests/frame/released_names.py > tests/frame/released/VERSION.json
"""

import inspect
import json
import pkgutil
from importlib import import_module

PACKAGES = ["innobayes", "innobayes.data_prep", "innobayes.examples"]
# What docs/architecture.md gives for adding a model, and the results that public calls return.
DEEPER = {
    "errors": "InnobayesError DataError EstimationError FileError FormulaError OptionError",
    "cli": "main demo run inspect",
    "study": "Study read_study",
    "data_prep.sample": "Sample",
    "models.base": "Model Simulation Discrepancy",
    "models.priors": "Prior PriorSlot",
    "inference.registry": "estimator Outcome Run fit",
    "inference.classical": "asymptotic bootstrap",
    "inference.storage": "load save",
    "inference.swapping": "Swapper",
    "inference.game.profits": "Profits",
    "inference.game.tax_credit": "tax_credit",
    "inference.panel_var.leader_study": "LeaderStudy",
    "diagnostics.figures": "exhibitor Exhibit",
    "diagnostics.comparison": "Comparison",
    "diagnostics.checks": "Check",
    "diagnostics.sensitivity": "Sensitivity",
    "diagnostics.calibration": "Calibration",
}


def arguments(function):
    """Each argument as `name`, `name=default`, or with `*` if it is keyword-only."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    marks = {"KEYWORD_ONLY": "*", "VAR_POSITIONAL": "...", "VAR_KEYWORD": "**"}
    return [
        marks.get(each.kind.name, "")
        + each.name
        + ("" if each.default is each.empty else f"={each.default!r}")
        for each in parameters
    ]


def describe(value):
    found = {"": arguments(value) if callable(value) else None}
    if inspect.isclass(value) and not issubclass(value, (Exception, tuple)):
        for name in [*dir(value), *getattr(value, "__dataclass_fields__", ())]:
            if not name.startswith("_"):
                member = getattr(value, name, None)
                found[name] = arguments(member) if inspect.isroutine(member) else None
    return found


def public_names():
    homes = {name: import_module(name).__all__ for name in PACKAGES}
    homes |= {f"innobayes.{name}": names.split() for name, names in DEEPER.items()}
    return {
        f"{home}:{name}.{member}".rstrip("."): described
        for home, names in homes.items()
        for name in names
        for member, described in describe(getattr(import_module(home), name)).items()
    }


def modules():
    found = []
    for folder in ("data_prep", "models", "inference", "diagnostics"):
        package = import_module(f"innobayes.{folder}")
        found += [x.name for x in pkgutil.walk_packages(package.__path__, f"{package.__name__}.")]
    return [name for name in found if "._" not in name]


def method_options(models):
    from innobayes.inference.registry import methods, settings_for

    return {
        f"{type(model).__name__} {method}": sorted(settings_for(model, method, {}))
        for model in models
        for method in methods(model)
    }


def saved_models():
    from pathlib import Path

    import innobayes as ib

    folder = Path(__file__).parents[1] / "saved_fits" / "v1"
    return [ib.load(path).model for path in sorted(folder.glob("*-nuts.nc"))]


if __name__ == "__main__":
    parts = {"names": public_names(), "options": method_options(saved_models())}
    parts["modules"] = dict.fromkeys(modules())
    blocks = (
        f'"{part}": {{\n' + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in rows.items())
        for part, rows in parts.items()
    )
    print("{" + "\n},\n".join(blocks) + "\n}}")
