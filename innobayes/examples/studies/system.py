"""Do sales, patents and R&D feed each other, and alike in every sector?"""

from innobayes.examples.panel import CREDIT, example_panel
from innobayes.models.system.model import RandomCoefficientSystem
from innobayes.study import Study


def study() -> Study:
    equations = {
        "sales": "log(sales) ~ log1p(patents) + lag(log(sales)) + lag(log(tobinq))",
        "patents": "log1p(patents) ~ log(rd) + lag(log1p(patents))",
        "rd": "log(rd) ~ log(sales) + lag(log(rd)) + lag(log(tobinq))",
    }
    return Study(
        title="Sales, patents and R&D across US sectors",
        model=RandomCoefficientSystem(example_panel(), equations),
        methods={
            "nuts": {},
            "rcm3sls": {"errors": "jackknife"},
            "3sls": {"errors": "clustered"},
        },
        description=(
            "Each equation is identified by leaving out the other variables' lags. That is an "
            "assumption about timing, not an experiment: lasting differences between firms would "
            "break it, and the pooled overidentification test rejects it for R&D. Read the "
            f"estimates as a description. {CREDIT}"
        ),
    )
