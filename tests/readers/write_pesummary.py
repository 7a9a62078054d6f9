"""Run in PESummary's environment: write event files with its own writer, from the JSON that is named.

That maps each file's path to its analyses by label. An analysis has `samples` by column, and perhaps `priors` as text.
"""

import json
import sys
from pathlib import Path

from pesummary.gw.file.formats.pesummary import write_pesummary
from pesummary.utils.samples_dict import MultiAnalysisSamplesDict

for name, analyses in json.loads(Path(sys.argv[1]).read_text()).items():
    samples = MultiAnalysisSamplesDict({label: analysis["samples"] for label, analysis in analyses.items()})
    priors = {label: analysis["priors"] for label, analysis in analyses.items() if analysis.get("priors")}
    path = Path(name)
    write_pesummary(
        samples,
        outdir=str(path.parent),
        filename=path.name,
        priors={"analytic": priors, "samples": {}},
        package_information={"manager": ["pypi"]},  # Without this it runs pip for each file.
    )
