"""The cost of 150 mock events with 4,000 posterior samples each, in rows of `predict`. Leave the machine idle."""

from functools import partial

import numpy as np

from baseline import in_turns
from gwpdet import Emulator
from harness import binaries, show

ROWS = 10**6

if __name__ == "__main__":
    table = {name: binaries(ROWS)[name] for name in ("mass_1_source", "mass_2_source", "redshift")}
    print("| Model | Time | In rows of `predict` | Fewest distinct samples |\n|---|---|---|---|")
    for model in ("o4b", "o5", "et_2ce"):
        emulator = Emulator(model)
        draw = partial(emulator.detections, population="forecast_bbh", n_detections=150, posterior_samples=4000)
        distinct = min(len(np.unique(event.mass_1_detector)) for event in draw().posteriors) / 4000
        drawing, predicting = in_turns(draw, partial(emulator.evaluate, table), rounds=2)
        show(f"`{model}`", f"{drawing:.1f} s", f"{drawing / predicting * ROWS / 1e6:.0f} million", f"{distinct:.0%}")
