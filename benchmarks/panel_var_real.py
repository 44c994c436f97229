"""Forecasts of the panel VAR on real firms, with and without common and Student-t shocks."""

import warnings

from real_cases import Missing, panel_var

import innobayes as ib

PANELS = (panel_var.avz, panel_var.hall_griliches_hausman, panel_var.chuang_hsu_kuan_yang)


def forecasts(model):
    """The last two years from the earlier ones, for the fitted firms, given who leads."""
    panel = model.panel
    late = panel.column(panel.year) > panel.years[-3]
    model = model.replace(panel=panel.select(~late))
    last = model.sample.frame.groupby(panel.firm)[list(model.variables)].last().stack()
    for title, each in (
        ("the paper's", model.replace(common_shocks=False, family="normal")),
        ("both", model),
    ):
        fit = ib.fit(each, "qml", seed=1, starts=4, progress=False)
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            found = fit.predict(panel.select(late), kind="outcome", level=0.9)
        found["naive"] = found["observed"] - last.reindex(found.index.droplevel(1)).to_numpy()
        for name, part in found.dropna().groupby("variable"):
            covered = part["observed"].between(part["lower"], part["upper"]).mean()
            ours, naive = part[["residual", "naive"]].pow(2).mean() ** 0.5
            print(f"  {title}, {name}: {len(part)} rows, {covered:.0%}, {ours:.3f}, {naive:.3f}")


if __name__ == "__main__":
    for make in PANELS:
        print(make.__name__, flush=True)
        try:
            forecasts(make(**panel_var.BOTH))
        except Missing as error:
            print(f"SKIPPED: {error}")
