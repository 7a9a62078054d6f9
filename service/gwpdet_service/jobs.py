"""What a worker process does with one request: read its body, call the library, and write the answer."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from starlette.responses import Response

from gwpdet.emulator import Emulator
from gwpdet.errors import GwpdetError, LimitError
from gwpdet.io.arrow import write_injections
from gwpdet.io.detections import write_detections
from gwpdet.network.store import ModelStore
from gwpdet.requests import (
    CatalogueDetectionsOptions,
    DetectionsRequest,
    EfficiencyRequest,
    InjectionsRequest,
    PdetOptions,
    VtOptions,
)
from gwpdet_service.bodies.requests import Body
from gwpdet_service.bodies.writing import json_or_arrow_response, json_response, table_response
from gwpdet_service.problems import problem_response
from gwpdet_service.settings import Settings
from gwpdet_service.sizes import Size, TooLargeForPoolError, WorkerLimits


class Job(NamedTuple):
    """A request to one of the computing routes, as it came."""

    route: str
    content: bytes | bytearray
    content_type: str
    query: list[tuple[str, str]]
    accept: str


class Reply(NamedTuple):
    """What a worker sends back when it has answered a job, or refused it."""

    response: Response
    binaries: int = 0  # how many were given a probability, for the metrics


def run_job(job: Job, size: Size, settings: Settings) -> Reply | Size:
    """Return the reply to a `job`, or else its true size, if that is above the `size` that this worker takes."""
    limits = WorkerLimits.for_pool(size, settings)
    body = Body(job.content, job.content_type, job.query, settings, limits)
    emulator = Emulator(model_store=_model_store(), limits=limits)
    try:
        return _ANSWERS[job.route](emulator, body, job.accept)
    except TooLargeForPoolError as error:
        return error.size
    except GwpdetError as error:
        return Reply(problem_response(error))
    except MemoryError:
        return Reply(problem_response(LimitError("the work needs more memory than is free; ask for less at a time")))


@cache
def _model_store() -> ModelStore:
    """Return this process's store, which keeps each model once it has been opened."""
    return ModelStore()


def _pdet(emulator: Emulator, body: Body, accept: str) -> Reply:
    columns, options = body.table_request(PdetOptions)
    answer = emulator.answer_pdet(columns, options)
    return Reply(table_response(answer, accept), binaries=columns.rows)


def _vt(emulator: Emulator, body: Body, accept: str) -> Reply:
    columns, options = body.table_request(VtOptions)
    answer = emulator.answer_vt(columns, options)
    return Reply(table_response(answer, accept))


def _efficiency(emulator: Emulator, body: Body, _accept: str) -> Reply:
    request = body.population_request(EfficiencyRequest)
    answer = emulator.answer_efficiency(request)
    return Reply(json_response(answer))


def _detections(emulator: Emulator, body: Body, accept: str) -> Reply:
    if body.has_table():
        columns, options = body.table_request(CatalogueDetectionsOptions)
        catalogue = emulator.answer_catalogue_detections(columns, options)
        return Reply(json_or_arrow_response(catalogue, accept, write_detections))
    request = body.population_request(DetectionsRequest)
    answer = emulator.answer_detections(request)
    return Reply(json_or_arrow_response(answer, accept, write_detections))


def _injections(emulator: Emulator, body: Body, accept: str) -> Reply:
    request = body.population_request(InjectionsRequest)
    answer = emulator.answer_injections(request)
    return Reply(json_or_arrow_response(answer, accept, write_injections))


_ANSWERS: dict[str, Callable[[Emulator, Body, str], Reply]] = {
    "/pdet": _pdet,
    "/vt": _vt,
    "/efficiency": _efficiency,
    "/detections": _detections,
    "/injections": _injections,
}


def warm_up() -> None:
    """Open the default model, and do the imports and build the tables that its first answers would wait for."""
    emulator = Emulator(model_store=_model_store())
    binary = {"mass_1_source": 30, "mass_2_source": 25, "redshift": 0.4}
    emulator.evaluate(binary)
    emulator.sensitive_vt(binary)
    emulator.efficiency(population="gwtc3_bbh")
