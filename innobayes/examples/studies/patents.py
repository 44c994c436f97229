"""How do chemicals firms' patents respond to their R&D?"""

from innobayes.examples.panel import CREDIT, example_panel
from innobayes.models.patents.model import LatentFactorPoisson
from innobayes.models.priors import Prior
from innobayes.study import Study


def study() -> Study:
    panel = example_panel()
    chemicals = panel.select(panel.column("sector") == "325")
    return Study(
        title="Patents and R&D in US chemicals and pharmaceuticals",
        model=LatentFactorPoisson(
            chemicals,
            "patents ~ log(rd)",
            dynamic=False,
            loadings="common",
            own_shocks=True,
            priors={"sigma": Prior("HalfNormal", sigma=1)},
        ),
        methods={"nuts": {}, "msl": {}, "fixed-effects": {}},
        description=f"The response of patent counts to R&D spending within firms. {CREDIT}",
    )
