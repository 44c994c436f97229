"""Do sales feed R&D, and R&D patents, alike in every sector?"""

from innobayes.examples.panel import CREDIT, example_panel
from innobayes.models.system.model import RandomCoefficientSystem
from innobayes.study import Study


def study() -> Study:
    equations = {
        "sales": "log(sales) ~ log(capital) + log(employment) + lag(log(tobinq))",
        "rd": "log(rd) ~ log(sales) + log(capital) + lag(log(tobinq))",
        "patents": "log1p(patents) ~ log(rd)",
    }
    panel = example_panel()
    smallest = panel.frame.groupby("company")["sales"].transform("min")
    return Study(
        title="Sales, patents and R&D across US sectors",
        model=RandomCoefficientSystem(panel.select(smallest >= 10), equations, firm_effects=True),
        methods={"nuts": {}, "rcm3sls": {}, "3sls": {}},
        description=(
            "Sales pay for R&D, and R&D yields patents. Every firm and year has its own effect, "
            "and a firm's errors persist, so the estimates come from changes within firms. The "
            "instruments are capital, employment and last year's Tobin's q. R&D may depend on "
            "capital, and sales on q, since the data reject a chain without those links. That "
            "employment reaches R&D only through sales, and that all three reach patents only "
            "through R&D, is an assumption. The check of kurtosis fails because the paper's errors "
            "are normal and real firms have wild years, so use the jackknife's intervals. Firms "
            "whose sales ever fell below $10m are left out, since theirs can change a hundredfold "
            f"in a year. {CREDIT}"
        ),
    )
