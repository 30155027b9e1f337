"""Draws the README's figure:  python docs/figures/survival.py"""

from pathlib import Path

from ccox import ccox, load_colon

formula = "Surv(os, os_event) ~ cens(pfs, pfs_event) + trt"
fit = ccox(formula, data=load_colon(), estimator="joint", given="trt")
patients = {"pfs": [1, 1], "pfs_event": [0, 1], "trt": [1, 1]}
labels = ["No progression by 1 year (censored)", "Progressed at 1 year"]
ax = fit.plot_survival(patients, alive_at=1, labels=labels)
ax.set(
    xlabel="Years from randomisation",
    title="Treated patients who are alive at 1 year (joint estimator)",
)
ax.figure.set_size_inches(6.4, 3.4)
ax.figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)
