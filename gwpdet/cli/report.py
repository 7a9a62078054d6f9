"""What `gwpdet predict` says of a whole table."""

from collections.abc import Iterator

from gwpdet.answers import Answer
from gwpdet.cli.run import Summary
from gwpdet.selection.template_bank import UNSEARCHED_NOTE

_MOST_GROUPS = 20


def lines_of(summary: Summary) -> Iterator[str]:
    has_unsearched_rows = UNSEARCHED_NOTE in summary.notes
    for name, total in summary.totals.items():
        if not has_unsearched_rows:
            yield f"total of {name}: {total:.8g}"
        elif "pdet" in name:
            yield f"total of {name}: unknown, as some rows lie below the template bank"
    if not (totals := summary.catalogue):
        return
    if not summary.totals or has_unsearched_rows:
        yield f"total of sensitive_vt (Gpc³ yr): {totals.total:.8g}"
    if totals.total_model_error is not None:
        yield f"model_error of the total volume: {totals.total_model_error:.3g}"
    yield f"sampling error of the total volume (Gpc³ yr): {totals.total_error:.3g}"
    if rate := totals.get("rate_estimate"):
        interval = f"{rate.low:.3g} to {rate.high:.3g} at 90%; below {rate.upper_limit:.3g} at 90%"
        yield f"merger rate at z = 0 (Gpc⁻³ yr⁻¹): {rate.median:.3g} ({interval})"
    groups = totals.get("by_group", {})
    if "expected_detections" in totals:
        yield f"expected detections: {with_errors(totals)}"
        yield from (f"  in {run}: {with_errors(own)}" for run, own in totals.get("by_run", {}).items())
    for label in sorted(groups, key=lambda label: -groups[label].total)[:_MOST_GROUPS]:
        yield f"  from {label!r}: {with_errors(groups[label])}"
    if len(groups) > _MOST_GROUPS:
        yield f"  and {len(groups) - _MOST_GROUPS:,} more groups, which --summary lists"


def with_errors(totals: Answer) -> str:
    """The expected detections, or else the total VT."""
    is_counted = "expected_detections" in totals
    value, error = (
        (totals.expected_detections, totals.expected_detections_error)
        if is_counted
        else (totals.total, totals.total_error)
    )
    own = "" if totals.total_model_error is None else f" ± {_rounded(abs(value) * totals.total_model_error, 2)} (model)"
    return f"{_rounded(value, 3)}{'' if is_counted else ' Gpc³ yr'} ± {_rounded(error, 2)} (sampling){own}"


def _rounded(value: float, figures: int) -> str:
    return f"{float(f'{value:.{figures}g}'):,.12g}"
