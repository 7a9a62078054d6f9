"""10⁵ good and bad requests from 32 clients. It fails on any 5xx but 503, a wrong status, or growing memory."""

import asyncio
import json
import random
import sys
from collections import Counter
from collections.abc import Iterator

import psutil

from gwpdet.populations.reference import FIDUCIAL
from gwpdet.tables import arrow
from harness import binaries, from_many, request, serving

ROUNDS, EACH, CLIENTS = 10, 10_000, 32
ONE = {"mass_1_source": 30, "mass_2_source": 25, "redshift": 0.4}
MODELS = ("o1", "o2", "o4a", "o4b", "o5", "gwtc4", "o3+o5")
STREAM = arrow.write_stream(binaries(2000))
TEXT = b"mass_1;mass_2;z\n" + b"30;25;0,4\n" * 200


def as_json(route: str, body: object) -> bytes:
    return request(route, json.dumps(body).encode())


def damaged(rng: random.Random, content: bytes) -> bytes:
    body = bytearray(content)
    for _ in range(3):
        body[rng.randrange(min(len(body), 1500))] = rng.randrange(256)
    return bytes(body)


def mixture(rng: random.Random) -> Iterator[bytes]:
    kinds = {
        lambda: as_json("/pdet", {"binaries": ONE | {"a_1": rng.random()}}): 30,
        lambda: as_json("/pdet", {"binaries": ONE, "cosmology": {"H0": rng.uniform(60, 80), "Om0": 0.3}}): 1,
        lambda: as_json(rng.choice(["/pdet", "/vt"]), {"binaries": ONE, "model": rng.choice(MODELS)}): 10,
        lambda: request("/pdet", STREAM, arrow.MEDIA_TYPE): 5,
        lambda: request("/pdet", TEXT, "text/csv"): 5,
        lambda: as_json("/efficiency", {"hyperparameters": FIDUCIAL | {"kappa": rng.uniform(0, 5)}}): 4,
        lambda: as_json("/efficiency", {"hyperparameters": FIDUCIAL, "seed": rng.randrange(10**6)}): 0.5,
        lambda: as_json("/detections", {"hyperparameters": FIDUCIAL, "n_detections": 50}): 0.5,
        lambda: request(rng.choice(["/models", "/health/ready", "/metrics"])): 5,
        lambda: as_json("/pdet", {"binaries": ONE | {"a_1": 1 + rng.random()}}): 10,
        lambda: as_json("/pdet", {"binaries": ONE | {f"field_{rng.random()}": 1}}): 5,
        lambda: request("/pdet", damaged(rng, json.dumps({"binaries": ONE}).encode())): 10,
        lambda: request("/pdet", damaged(rng, STREAM), arrow.MEDIA_TYPE): 8,
        lambda: request("/pdet", damaged(rng, TEXT), "text/csv"): 8,
        lambda: as_json("/efficiency", {"hyperparameters": [FIDUCIAL] * 20, "n_samples": 2**24}): 3,
        lambda: request(f"/nowhere/{rng.random()}"): 5,
    }
    return (make() for make in rng.choices(list(kinds), list(kinds.values()), k=EACH))


with serving() as (port, process):
    statuses, resident = Counter(), []
    for number in range(ROUNDS):
        statuses.update(asyncio.run(from_many(CLIENTS, port, mixture(random.Random(number)))))
        resident.append(psutil.Process(process.pid).memory_info().rss / 2**20)
print(f"Statuses: {dict(sorted(statuses.items()))}")
print(f"Resident MiB after each {EACH:,} requests: {[round(size) for size in resident]}")
sys.exit(bool(set(statuses) - {200, 404, 413, 422, 503}) or resident[-1] > 1.05 * max(resident[:3]))
