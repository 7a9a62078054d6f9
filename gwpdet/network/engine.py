"""What runs a model's graphs. ONNX Runtime does here, and the JAX integration has its own engine."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cache
from threading import Lock
from typing import Protocol

import numpy as np

from gwpdet.arrays import Array, Namespace
from gwpdet.threads import parallel_map

# ONNX Runtime reads this as it is imported. We send nothing anywhere, unless the user has chosen to.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
import onnxruntime

_CHUNK = 4000  # keeps a layer's activations in cache
_CHUNK_OF_NODES = 6000  # the widest layers run once for all of a row's nodes
_NODES_FOR_DRAWS = 6  # the draws share all but the last steps, so they count as this many
_LANES = 16

Tensors = dict[str, Array]
# For each input of a graph, its features. Each is of shape (binaries), (nodes, binaries) or (nodes, 1).
Blocks = Mapping[str, Sequence[Array]]


@cache
def _share_one_arena() -> None:
    memory = onnxruntime.OrtMemoryInfo(
        "Cpu", onnxruntime.OrtAllocatorType.ORT_ARENA_ALLOCATOR, 0, onnxruntime.OrtMemType.DEFAULT
    )
    with suppress(RuntimeError):  # the user's program has registered one, which serves as well
        onnxruntime.create_and_register_allocator(memory, onnxruntime.OrtArenaCfg({"arena_extend_strategy": 1}))


def open_session(graph: bytes) -> onnxruntime.InferenceSession:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1  # callers run blocks of rows on their own threads
    # Each session would keep an arena as large as it ever needed, and a plan for every shape that it has seen.
    _share_one_arena()
    options.add_session_config_entry("session.use_env_allocators", "1")
    options.enable_mem_pattern = False
    options.log_severity_level = 3
    return onnxruntime.InferenceSession(graph, options, providers=["CPUExecutionProvider"])


class LoadedGraph:
    """An ONNX file, whose session is opened when it is first needed, once."""

    def __init__(self, content: bytes) -> None:
        self.content = content
        self._session: onnxruntime.InferenceSession | None = None
        self._lock = Lock()

    def open(self) -> onnxruntime.InferenceSession:
        if self._session is None:
            with self._lock:
                if self._session is None:
                    session = open_session(self.content)
                    self._inputs = [tensor.name for tensor in session.get_inputs()]
                    self._outputs = [tensor.name for tensor in session.get_outputs()]
                    self._session = session
        return self._session

    def __call__(self, offered: Tensors) -> Tensors:
        session = self.open()
        answers = session.run(self._outputs, {name: offered[name] for name in self._inputs})
        return dict(zip(self._outputs, answers, strict=True))


class Engine(Protocol):
    xp: Namespace

    def prepare(self, values: Array) -> Array:
        """A column, in the precision that features are computed in."""

    def call(self, graph: LoadedGraph, offered: Tensors) -> Tensors:
        """A graph's outputs. It takes the inputs that it needs from those offered."""

    def call_heads(self, heads: Sequence[tuple[LoadedGraph, Tensors]], shared: Tensors) -> Sequence[Array]:
        """The P of each graph, from its own inputs and those that all share."""

    def on_matrix(self, graph: LoadedGraph, features: Array) -> Array:
        """A graph with one input, whose first axis is the features'."""

    def on_blocks(self, stages: Callable[[Tensors], Sequence[Array]], blocks: Blocks, rows: int, draws: int) -> Array:
        """Give `stages` each block as (nodes, features, binaries), and stack its answers as (runs, nodes, binaries).

        Where a graph answers for several `draws` at once, they take the place of the nodes.
        """


def nodes_of(features: Sequence[Array]) -> int:
    return max(feature.shape[0] if feature.ndim > 1 else 1 for feature in features)


def run_session(session: onnxruntime.InferenceSession, features: Array) -> Array:
    """The last axis is the binaries', and the result lacks the first."""
    *others, rows = features.shape
    result = np.empty(features.shape[1:], dtype=np.float32)
    for part, size, padded in _chunks(rows, math.prod(others[1:])):
        chunk = np.empty((*others, padded), dtype=np.float32)
        chunk[..., :size], chunk[..., size:] = features[..., part], 0
        (answer,) = session.run(["pdet"], {"features": chunk})
        result[..., part] = answer.reshape(chunk.shape[1:])[..., :size]
    return result


def _chunks(rows: int, nodes: int) -> list[tuple[slice, int, int]]:
    """Each chunk's rows, their number, and that number made up to whole vectors.

    A ragged end would take other kernels, and a row's answer would depend on its place.
    """
    count = max(round(rows * nodes / (_CHUNK if nodes == 1 else _CHUNK_OF_NODES)), 1)
    step = math.ceil(max(rows, 1) / count / _LANES) * _LANES
    step += _LANES * (step % 256 == 0)  # rows of that length would share cache lines
    sizes = ((start, min(step, rows - start)) for start in range(0, max(rows, 1), step))
    return [(slice(start, start + size), size, max(size + -size % _LANES, _LANES)) for start, size in sizes]


class OnnxRuntime:
    xp: Namespace = np

    def prepare(self, values: Array) -> Array:
        return np.float32(values)

    def call(self, graph: LoadedGraph, offered: Tensors) -> Tensors:
        return graph(offered)

    def call_heads(self, heads: Sequence[tuple[LoadedGraph, Tensors]], shared: Tensors) -> Sequence[Array]:
        return [graph(shared | own)["pdet"] for graph, own in heads]

    def on_matrix(self, graph: LoadedGraph, features: Array) -> Array:
        return run_session(graph.open(), features).astype(float)

    def on_blocks(self, stages: Callable[[Tensors], Sequence[Array]], blocks: Blocks, rows: int, draws: int) -> Array:
        nodes = {name: nodes_of(features) for name, features in blocks.items()}
        most = max(min(draws, _NODES_FOR_DRAWS), *nodes.values())

        def run(chunk: tuple[slice, int, int]) -> Array:
            part, size, padded = chunk
            inputs = {}
            for name, features in blocks.items():
                inputs[name] = block = (np.empty if size == padded else np.zeros)(
                    (nodes[name], len(features), padded), np.float32
                )
                for place, feature in enumerate(features):
                    block[:, place, :size] = feature if feature.shape[-1] == 1 else feature[..., part]
            return np.array([answer[:, 0, :size] for answer in stages(inputs)], dtype=float)

        parts = parallel_map(run, _chunks(rows, most))
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)


ONNX_RUNTIME = OnnxRuntime()
