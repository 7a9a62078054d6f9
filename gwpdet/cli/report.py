"""The lines that `gwpdet predict` prints about a whole table."""

from collections.abc import Iterator

from gwpdet.answers import Answer
from gwpdet.cli.summary import Summary
from gwpdet.selection.template_bank import UNSEARCHED_NOTE

_MOST_GROUPS = 20  # Any smaller groups are left to the file of --summary.


def lines_of(summary: Summary) -> Iterator[str]:
    """Yield the lines of the report. There are none for a table that has neither weights nor totals.

    Args:
        summary: The finished totals of the table.
    """
    # Rows below the searches' template bank have no answer, so a plain sum over the others would be too low.
    has_unsearched_rows = UNSEARCHED_NOTE in summary.notes
    for label, total in summary.weighted_totals.items():
        if not has_unsearched_rows:
            yield f"total of {label}: {total:.8g}"
        elif "pdet" in label:
            yield f"total of {label}: unknown, as some rows lie below the template bank"

    catalogue = summary.catalogue
    if not catalogue:
        return
    if "total" in catalogue:  # a list of mergers has no volume
        has_printed_total_vt = bool(summary.weighted_totals) and not has_unsearched_rows
        if not has_printed_total_vt:
            yield f"total of sensitive_vt (Gpc³ yr): {catalogue.total:.8g}"
        yield from _volume_lines(catalogue)
    yield from _detection_lines(catalogue)
    yield from _group_lines(catalogue)


def _volume_lines(catalogue: Answer) -> Iterator[str]:
    """Yield the errors of the total volume, and any estimate of the rate."""
    if catalogue.total_model_error is not None:
        yield f"model_error of the total volume: {catalogue.total_model_error:.3g}"
    yield f"sampling error of the total volume (Gpc³ yr): {catalogue.total_error:.3g}"

    if rate := catalogue.get("rate_estimate"):
        interval = f"{rate.low:.3g} to {rate.high:.3g} at 90%; below {rate.upper_limit:.3g} at 90%"
        yield f"merger rate at z = 0 (Gpc⁻³ yr⁻¹): {rate.median:.3g} ({interval})"


def _detection_lines(catalogue: Answer) -> Iterator[str]:
    """Yield the expected detections, in all and in each run of a sum, if the totals have them."""
    if "expected_detections" in catalogue:
        yield f"expected detections: {total_with_errors(catalogue)}"
        for run, run_totals in catalogue.get("by_run", {}).items():
            yield f"  in {run}: {total_with_errors(run_totals)}"


def _group_lines(catalogue: Answer) -> Iterator[str]:
    """Yield a line for each of the largest groups, if the rows were grouped by a label."""
    labels = labels_by_size(catalogue)
    for label in labels[:_MOST_GROUPS]:
        yield f"  from {label!r}: {total_with_errors(catalogue.by_group[label])}"
    if len(labels) > _MOST_GROUPS:
        yield f"  and {len(labels) - _MOST_GROUPS:,} more groups, which --summary lists"


def labels_by_size(catalogue: Answer) -> list[str]:
    """Return the labels of a catalogue's groups, from the most detections or the largest volume down.

    Args:
        catalogue: The totals of the catalogue. If its rows were not grouped, there are no labels.
    """
    groups = catalogue.get("by_group", {})
    size = "total" if "total" in catalogue else "expected_detections"
    return sorted(groups, key=lambda label: -groups[label][size])


def total_with_errors(totals: Answer) -> str:
    """Return the expected detections, or else the total VT, as text such as "52.3 ± 34 (sampling) ± 1.9 (model)".

    Args:
        totals: The totals of a catalogue, or of one of its runs or groups.
    """
    if "expected_detections" in totals:
        value = totals.expected_detections
        sampling_error = totals.expected_detections_error
        unit = ""
    else:
        value = totals.total
        sampling_error = totals.total_error
        unit = " Gpc³ yr"

    text = f"{_to_figures(value, 3)}{unit} ± {_to_figures(sampling_error, 2)} (sampling)"
    if totals.total_model_error is not None:
        model_error = abs(value) * totals.total_model_error  # The answer gives it as a fraction.
        text += f" ± {_to_figures(model_error, 2)} (model)"
    return text


def _to_figures(value: float, significant_figures: int) -> str:
    """Return a rounded number as text, written as 3,750 and not as 3.75e+03."""
    rounded = float(f"{value:.{significant_figures}g}")
    return f"{rounded:,.12g}"
