"""`gwpdet efficiency`: the detected fraction of a population."""

from gwpdet.cli.common import check_outputs, open_backend, population_request_fields
from gwpdet.cli.flags import Flags, PopulationFile, Url, read_flags, with_flags_of
from gwpdet.cli.prediction import lines_on_a_prediction
from gwpdet.console import say
from gwpdet.io.files import write_json
from gwpdet.requests import EfficiencyRequest


@with_flags_of(EfficiencyRequest)
def efficiency(file: PopulationFile, *, flags: Flags, url: Url = None) -> None:
    """Print the fraction of a population that is detected, and its sensitive volume-time (VT), as JSON.

    If the file gives a merger rate, the answer also has the expected number of detections. For the samples of
    a fit, their median and range follow on standard error.

    Example: gwpdet efficiency gwtc4_bbh --model o4a
    """
    check_outputs({}, [file], flags, url)
    fields = population_request_fields(file, read_flags(flags))
    request = EfficiencyRequest.parse(fields)
    answer = open_backend(url).answer_efficiency(request)
    write_json(answer)
    for line in lines_on_a_prediction(answer):
        say(line)
