"""The engines that run a model's ONNX graphs. ONNX Runtime's is here, and the JAX integration has another.

A model is laid out in one of two ways, which docs/training.md describes:

- A model with a *trunk* has one graph that works on masses and spins, and *heads* that turn its outputs into P. The
  inputs are *blocks* of shape (nodes, features, binaries), where a node is one point of an average over angles.
- A model with no trunk has graphs that each take one matrix, of shape (features, binaries).
"""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cache
from threading import Lock
from typing import NamedTuple, Protocol

import numpy as np

from gwpdet.arrays import Array, Namespace
from gwpdet.threads import parallel_map

# ONNX Runtime reads this as it is imported. We send nothing anywhere, unless the user has chosen to.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
import onnxruntime

_EVALUATIONS_IN_A_CHUNK = 6000  # few enough that a layer's activations stay in the processor's cache
_NODES_FOR_DRAWS = 6  # the draws share all but the last steps, so together they count as this many nodes
_VECTOR_LANES = 16  # the float32 numbers in the widest vector register
_CACHE_CONFLICT_LENGTH = 256  # the rows of an array would compete for cache lines if this divided their length
_GROW_ARENA_ONLY_AS_NEEDED = {"arena_extend_strategy": 1}
_LOG_ERRORS_ONLY = 3

Tensors = dict[str, Array]  # a graph's inputs or outputs, by name
# The features in each input of a trunk or a head. Each is of shape (binaries,), (nodes, binaries) or (nodes, 1).
Blocks = Mapping[str, Sequence[Array]]
# Runs a trunk and its heads on the stacked blocks, and returns each run's P, of shape (nodes, 1, binaries).
TrunkAndHeads = Callable[[Tensors], Sequence[Array]]


@cache
def _register_shared_arena() -> None:
    """Give ONNX Runtime one pool of memory for all of its sessions."""
    memory = onnxruntime.OrtMemoryInfo(
        "Cpu", onnxruntime.OrtAllocatorType.ORT_ARENA_ALLOCATOR, 0, onnxruntime.OrtMemType.DEFAULT
    )
    with suppress(RuntimeError):  # the user's program has registered one, which serves as well
        onnxruntime.create_and_register_allocator(memory, onnxruntime.OrtArenaCfg(_GROW_ARENA_ONLY_AS_NEEDED))


def open_session(graph: bytes) -> onnxruntime.InferenceSession:
    """Return an ONNX Runtime session that runs a graph on the thread that calls it.

    Args:
        graph: The content of an ONNX file.
    """
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1  # callers run chunks of rows on their own threads
    options.log_severity_level = _LOG_ERRORS_ONLY
    # By default, each session keeps an arena as large as it ever needed, and a plan for every shape that it has seen.
    _register_shared_arena()
    options.add_session_config_entry("session.use_env_allocators", "1")
    options.enable_mem_pattern = False
    return onnxruntime.InferenceSession(graph, options, providers=["CPUExecutionProvider"])


class LoadedGraph:
    """An ONNX graph in memory. Its session is opened once, when it is first needed, and threads may share it.

    Args:
        content: The content of an ONNX file.
    """

    def __init__(self, content: bytes) -> None:
        self.content = content
        self._session: onnxruntime.InferenceSession | None = None
        self._lock = Lock()

    def open(self) -> onnxruntime.InferenceSession:
        """Return the graph's session."""
        if self._session is None:
            with self._lock:
                if self._session is None:
                    session = open_session(self.content)
                    self._input_names = [tensor.name for tensor in session.get_inputs()]
                    self._output_names = [tensor.name for tensor in session.get_outputs()]
                    self._session = session  # last, because other threads test it without the lock
        return self._session

    def __call__(self, offered: Tensors) -> Tensors:
        """Run the graph in ONNX Runtime, and return its outputs by name.

        Args:
            offered: Tensors by name. The graph takes those that it needs.
        """
        session = self.open()
        inputs = {name: offered[name] for name in self._input_names}
        outputs = session.run(self._output_names, inputs)
        return dict(zip(self._output_names, outputs, strict=True))


class Head(NamedTuple):
    """One run's graph from a trunk's outputs to P.

    Args:
        graph: The graph.
        variant_inputs: The inputs that choose this run's threshold and draw.
    """

    graph: LoadedGraph
    variant_inputs: Tensors


class Engine(Protocol):
    """A way to run graphs, on the arrays of the namespace `xp`."""

    xp: Namespace

    def prepare(self, values: Array) -> Array:
        """Return a column in the precision in which this engine computes features.

        Args:
            values: One column of some binaries.
        """

    def call(self, graph: LoadedGraph, offered: Tensors) -> Tensors:
        """Run one graph, and return its outputs by name.

        Args:
            graph: The graph.
            offered: Tensors by name. The graph takes those that it needs.
        """

    def call_heads(self, heads: Sequence[Head], shared: Tensors) -> Sequence[Array]:
        """Run the heads of one trunk, and return the P of each, of shape (nodes, 1, binaries).

        Args:
            heads: One head for each run.
            shared: The blocks of features and the trunk's outputs, which every head takes.
        """

    def on_matrix(self, graph: LoadedGraph, features: Array) -> Array:
        """Return P from a model that has no trunk, with one value for each column of the features.

        Args:
            graph: The graph.
            features: Its input, of shape (features, binaries).
        """

    def on_blocks(self, trunk_and_heads: TrunkAndHeads, blocks: Blocks, rows: int, draws: int) -> Array:
        """Return P from a model that has a trunk, of shape (runs, nodes, binaries).

        Args:
            trunk_and_heads: The function that runs the graphs. It gets each block as (nodes, features, binaries).
            blocks: The features in each block.
            rows: The number of binaries.
            draws: How many versions of the model the heads answer for at once. If there are several, they take the
                place of the nodes in the result.
        """


def count_nodes(features: Sequence[Array]) -> int:
    """Return the number of nodes that some features broadcast to.

    Args:
        features: Arrays of shape (binaries,), (nodes, binaries) or (nodes, 1).
    """
    return max(feature.shape[0] if feature.ndim > 1 else 1 for feature in features)


class _Chunk(NamedTuple):
    """Rows that go through a graph together."""

    rows: slice
    size: int
    padded_size: int


def _split_into_chunks(row_count: int, node_count: int) -> list[_Chunk]:
    """Return chunks of about equal size. There is always one, even for no rows.

    Each is padded to whole vectors. A ragged end would go through other kernels, which round differently, and a row's
    answer would then depend on its place in the table.
    """
    chunk_count = max(round(row_count * node_count / _EVALUATIONS_IN_A_CHUNK), 1)
    step = _in_whole_vectors(row_count / chunk_count)
    if step % _CACHE_CONFLICT_LENGTH == 0:
        step += _VECTOR_LANES

    chunks = []
    for start in range(0, max(row_count, 1), step):
        size = min(step, row_count - start)
        chunks.append(_Chunk(slice(start, start + size), size, _in_whole_vectors(size)))
    return chunks


def _in_whole_vectors(row_count: float) -> int:
    """Round a number of rows up to a whole number of vectors, and to at least one."""
    return max(math.ceil(row_count / _VECTOR_LANES), 1) * _VECTOR_LANES


def _stack_block(features: Sequence[Array], node_count: int, chunk: _Chunk) -> Array:
    """Return one chunk of some features as float32, of shape (nodes, features, padded binaries)."""
    allocate = np.empty if chunk.size == chunk.padded_size else np.zeros  # only padding needs the zeros
    block = allocate((node_count, len(features), chunk.padded_size), np.float32)
    by_feature = block[..., : chunk.size].swapaxes(0, 1)
    for index, feature in enumerate(features):
        is_same_in_every_row = feature.shape[-1] == 1
        by_feature[index] = feature if is_same_in_every_row else feature[..., chunk.rows]
    return block


class OnnxRuntime:
    """The engine for NumPy's arrays. `Engine` describes the arguments of its methods."""

    xp: Namespace = np

    def prepare(self, values: Array) -> Array:
        """Return a column as float32, which is all the precision that the graphs take."""
        return np.asarray(values, np.float32)

    def call(self, graph: LoadedGraph, offered: Tensors) -> Tensors:
        """Run one graph, and return its outputs by name."""
        return graph(offered)

    def call_heads(self, heads: Sequence[Head], shared: Tensors) -> Sequence[Array]:
        """Run the heads one after another, and return the P of each."""
        return [head.graph(shared | head.variant_inputs)["pdet"] for head in heads]

    def on_matrix(self, graph: LoadedGraph, features: Array) -> Array:
        """Return P from a model that has no trunk, one chunk after another."""
        feature_count, row_count = features.shape
        probability = np.empty(row_count)
        for chunk in _split_into_chunks(row_count, node_count=1):
            padded = np.empty((feature_count, chunk.padded_size), dtype=np.float32)
            padded[:, : chunk.size] = features[:, chunk.rows]
            padded[:, chunk.size :] = 0
            (output,) = graph.open().run(["pdet"], {"features": padded})
            probability[chunk.rows] = output.ravel()[: chunk.size]
        return probability

    def on_blocks(self, trunk_and_heads: TrunkAndHeads, blocks: Blocks, rows: int, draws: int) -> Array:
        """Return P from a model that has a trunk, with the chunks spread over threads."""
        node_counts = {name: count_nodes(features) for name, features in blocks.items()}
        nodes_per_row = max(min(draws, _NODES_FOR_DRAWS), *node_counts.values())

        def run_chunk(chunk: _Chunk) -> Array:
            inputs = {name: _stack_block(features, node_counts[name], chunk) for name, features in blocks.items()}
            by_run = [padded[:, 0, : chunk.size] for padded in trunk_and_heads(inputs)]
            return np.array(by_run, dtype=float)

        by_chunk = parallel_map(run_chunk, _split_into_chunks(rows, nodes_per_row))
        if len(by_chunk) == 1:  # joining would copy it
            return by_chunk[0]
        return np.concatenate(by_chunk, axis=-1)


ONNX_RUNTIME = OnnxRuntime()
