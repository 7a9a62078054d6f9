"""Print gwpdet/option_types.py, which tells editors each method's options. `make openapi` runs this."""

from typing import Any, Literal, get_args, get_origin

from gwpdet import fit_options, requests
from gwpdet.options import fields_of, plain_type

OPTIONS = {
    "PredictKeywords": fields_of(requests.PdetOptions, without=requests.BESIDE_PROBABILITIES),
    "EvaluateKeywords": fields_of(requests.PdetOptions),
    "VtKeywords": fields_of(requests.VtOptions),
    "EfficiencyKeywords": fields_of(requests.EfficiencyRequest),
    "DetectionsKeywords": fields_of(
        requests.DetectionsRequest, requests.CatalogueDetectionsOptions, without=requests.TOTALS_OPTIONS
    ),
    "InjectionsKeywords": fields_of(requests.InjectionsRequest),
    "CheckKeywords": fields_of(requests.CheckRequest, without=["min_snr"]),
    "LoadEventsKeywords": fields_of(fit_options.EventOptions),
    "FitKeywords": fields_of(fit_options.FitOptions),
    "JaxEmulatorKeywords": fields_of(requests.EfficiencyRequest, without=["model", *requests.POPULATION_OPTIONS]),
    "JaxAnswerKeywords": fields_of(requests.EfficiencyRequest, without=["hyperparameters"]),
    "SelectionFunctionKeywords": fields_of(
        requests.EfficiencyRequest, requests.InjectionsRequest, without=["angles", *requests.POPULATION_OPTIONS]
    ),
}


def as_source(kind: Any) -> str:
    if kind is Any:
        return "Any"
    if get_origin(kind) is Literal:
        words = ", ".join(f'"{word}"' for word in get_args(kind))
        return f"Literal[{words}] | None"
    return f"{kind.__name__} | None"


print('"""The options of each method, for editors. `make openapi` writes this file from requests.py."""')
print("\nfrom typing import Any, Literal, TypedDict")
for title, fields in OPTIONS.items():
    print(f"\n\nclass {title}(TypedDict, total=False):")
    for name, field in fields.items():
        print(f"    {name}: {as_source(plain_type(field.annotation))}")
