"""What a worker process does with one request: read its body, call the library, and write the answer."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from starlette.responses import Response

from gwpdet.emulator import Emulator
from gwpdet.errors import GwpdetError, LimitError
from gwpdet.io.units import as_astropy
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
    """A request to one of the computing routes, not yet parsed.

    Attributes:
        route: The route's path, such as /pdet.
        content: The body.
        content_type: The header Content-Type, or an empty string.
        query: The names and values in the query string.
        accept: The header Accept, or an empty string.
    """

    route: str
    content: bytes | bytearray
    content_type: str
    query: list[tuple[str, str]]
    accept: str


class Reply(NamedTuple):
    """What a worker sends back when it has answered a job, or refused it.

    Attributes:
        response: The whole HTTP response.
        binaries: How many binaries were given a probability, for the metrics.
    """

    response: Response
    binaries: int = 0


def run_job(job: Job, size: Size, settings: Settings) -> Reply | Size:
    """Answer one job, in this process.

    Args:
        job: The request.
        size: The size of the jobs that this worker takes.
        settings: The service's limits.

    Returns:
        The reply, which may be a refusal. If the job is too large for this worker, its true size is returned instead.
    """
    limits = WorkerLimits.for_pool(size, settings)
    body = Body(job.content, job.content_type, job.query, settings, limits)
    emulator = Emulator(model_store=_model_store(), limits=limits)
    answer_route = _FUNCTION_BY_ROUTE[job.route]
    try:
        return answer_route(emulator, body, job.accept)
    except TooLargeForPoolError as error:
        return error.size
    except GwpdetError as error:
        return Reply(problem_response(error))
    except MemoryError:
        message = "the work needs more memory than is free; ask for less at a time"
        return Reply(problem_response(LimitError(message)))


@cache
def _model_store() -> ModelStore:
    """Return this process's store, which keeps each model once it has been opened."""
    return ModelStore()


def _answer_pdet(emulator: Emulator, body: Body, accept: str) -> Reply:
    """Answer /pdet, with each binary's probability of detection."""
    columns, options = body.table_request(PdetOptions)
    answer = emulator.answer_pdet(columns, options)
    return Reply(table_response(answer, accept), binaries=columns.rows)


def _answer_vt(emulator: Emulator, body: Body, accept: str) -> Reply:
    """Answer /vt, with each binary's sensitive volume and the table's totals."""
    columns, options = body.table_request(VtOptions)
    answer = emulator.answer_vt(columns, options)
    return Reply(table_response(answer, accept))


def _answer_efficiency(emulator: Emulator, body: Body, _accept: str) -> Reply:
    """Answer /efficiency. The answer is no table, so it is always JSON."""
    request = body.population_request(EfficiencyRequest)
    answer = emulator.answer_efficiency(request)
    return Reply(json_response(answer))


def _answer_detections(emulator: Emulator, body: Body, accept: str) -> Reply:
    """Answer /detections, whose body holds either a table of binaries or a population."""
    if body.has_table():
        columns, options = body.table_request(CatalogueDetectionsOptions)
        catalogue = emulator.answer_catalogue_detections(columns, options)
        return Reply(json_or_arrow_response(catalogue, accept))
    request = body.population_request(DetectionsRequest)
    answer = emulator.answer_detections(request)
    return Reply(json_or_arrow_response(answer, accept))


def _answer_injections(emulator: Emulator, body: Body, accept: str) -> Reply:
    """Answer /injections, with weighted draws."""
    request = body.population_request(InjectionsRequest)
    answer = emulator.answer_injections(request)
    return Reply(json_or_arrow_response(answer, accept))


_FUNCTION_BY_ROUTE: dict[str, Callable[[Emulator, Body, str], Reply]] = {
    "/pdet": _answer_pdet,
    "/vt": _answer_vt,
    "/efficiency": _answer_efficiency,
    "/detections": _answer_detections,
    "/injections": _answer_injections,
}


def warm_up() -> None:
    """Ask the default model a few questions, so that no request waits for its imports and its tables."""
    emulator = Emulator(model_store=_model_store())
    binary = {"mass_1_source": 30, "mass_2_source": 25, "redshift": 0.4}
    emulator.evaluate(binary)
    emulator.sensitive_vt(binary)
    emulator.efficiency(population="gwtc3_bbh")
    as_astropy("Mpc", "distance")  # for the tables that state their units
