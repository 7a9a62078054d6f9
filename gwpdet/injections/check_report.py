"""A check against real injections, as text for people to read."""

from gwpdet.injections.check import CheckAnswer, RunCheck
from gwpdet.injections.comparison import Ratio

_AXIS_TITLES = {
    "chirp_mass_source": "Chirp mass, source frame",
    "mass_ratio": "Mass ratio",
    "chi_eff": "χ_eff",
    "redshift": "Redshift",
}
_MOST_DISAGREEMENTS_LISTED = 5


def check_report(answer: CheckAnswer) -> str:
    """Return a table for each run of an `answer`, and then whether the model and the injections agree."""
    lines = []
    for name, run_check in answer.get("by_run", {}).items():
        lines += [*_table(name, run_check), ""]
    lines += [*_table("+".join(answer.runs), answer), "", *_verdict(answer)]
    return "\n".join(lines)


def _table(name: str, run_check: RunCheck) -> list[str]:
    lines = []
    if run_check.sensitive_vt is not None:
        lines.append(f"VT is {run_check.sensitive_vt:.4g} Gpc³ yr in {name}, and {run_check.file_vt:.4g} in the file.")
    lines.append(f"{name + ' over the file':<28}{'Ratio':>8}{'Noise':>8}{'Model error':>13}{'Pull':>7}")
    lines.append(_row("Whole population", run_check))
    for axis, ratios in run_check.bins.items():
        lines.append(_AXIS_TITLES[axis])
        lines += [_row(f"  {ratio.low:g} to {ratio.high:g}", ratio) for ratio in ratios]

    kappa = run_check.kappa
    model_error = "" if kappa.model_error is None else f" ± {kappa.model_error:.4f} (model)"
    lines.append(f"d ln ratio / dκ = {kappa.slope:+.4f} ± {kappa.noise:.4f} (noise){model_error}")
    return lines


def _row(label: str, ratio: Ratio) -> str:
    model_error = "unknown" if ratio.model_error is None else f"{ratio.model_error:.1%}"
    return f"{label:<28}{ratio.ratio:>8.3f}{ratio.noise:>8.1%}{model_error:>13}{ratio.pull:>+7.1f}"


def _verdict(answer: CheckAnswer) -> list[str]:
    subject = f"{'+'.join(answer.runs)} and the injections"
    if answer.agrees_within_noise:
        return [f"{subject} agree, to within the injections' own noise."]
    if answer.agrees:
        return [f"{subject} agree, to within the model's stated error, though they differ by more than the noise."]
    lines = [f"Off: {words}" for words in answer.disagreements[:_MOST_DISAGREEMENTS_LISTED]]
    unlisted = len(answer.disagreements) - len(lines)
    if unlisted:
        lines.append(f"Off: {unlisted} more")
    return [*lines, f"{subject} do not agree."]
