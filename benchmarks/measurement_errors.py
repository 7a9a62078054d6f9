"""Fit the cards' measurement errors to half of O4b's events, and compare mock detections with the other half.

It needs o4b_events.csv in the folder that GWPDET_DATA names. docs/accuracy.md describes that table.
"""

import os
import sys
from pathlib import Path

import numpy as np
from scipy import stats

from gwpdet import Emulator
from gwpdet_training.evidence.event_widths import HEAVY_FROM, fit_errors, mock_widths, read_events, real_widths
from gwpdet_training.measurement import O4B_ERRORS
from harness import show

if __name__ == "__main__":
    o4b = Emulator("o4b")
    fitted, set_aside = read_events(Path(os.environ.get("GWPDET_DATA", "data")) / "o4b_events.csv")
    if "--fit" in sys.argv:
        print(fit_errors(fitted, o4b.store.get("o4b"), O4B_ERRORS).model_dump(exclude={"source"}))
        sys.exit()
    mock = o4b.detections(population="gwtc5_bbh", n_detections=1000, posterior_samples=500)
    widths, chirp_mass = mock_widths(mock.posteriors)
    print("| Median width: mock, real | ln D | ln chirp mass | ln m1 | ln m2 | χ_eff |\n|---|---|---|---|---|---|")
    for title, is_heavy in (("Light", False), ("Heavy", True)):
        ours = np.median(widths[:, (chirp_mass >= HEAVY_FROM) == is_heavy], axis=1)
        real = real_widths(set_aside)[:, (set_aside["chirp_mass_source"] >= HEAVY_FROM) == is_heavy]
        cells = (f"{one:.3f}, {other:.3f}" for one, other in zip(ours, np.nanmedian(real, axis=1), strict=True))
        show(f"{title}, {real.shape[1]} real events", *cells)
    snr = o4b.detections(population="gwtc5_bbh", n_detections=20_000, observe=True).snr
    print(f"KS test of the SNRs: p = {stats.ks_2samp(snr, np.append(fitted['snr'], set_aside['snr'])).pvalue:.2f}")
