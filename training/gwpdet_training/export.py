"""From Keras to checked ONNX graphs, and from those to a model in a store."""

import hashlib
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf
import tf2onnx

from gwpdet.arrays import Array
from gwpdet.errors import ModelError
from gwpdet.io.files import written_whole
from gwpdet.network.card import Card, Description, Graph, GraphKind
from gwpdet.network.engine import LoadedGraph, Tensors
from gwpdet.network.model import Model

_OPSET = 17
TOLERANCE = 1e-5
_STAGE_TOLERANCE = 1e-4  # the trunk's outputs, and the sharp edge of an SNR cut, magnify float32's rounding


def to_onnx(function: Callable[[Any], Any], features: Array) -> bytes:
    """Convert a function of (features, ..., binaries) arrays, and check the graph against it on `features`."""
    signature = [tf.TensorSpec((len(features), *[None] * (features.ndim - 1)), tf.float32, name="features")]
    return _checked(
        lambda features: {"pdet": function(features)}, signature, {"features": np.float32(features)}, TOLERANCE
    )


def convert(function: Callable[..., Tensors], examples: Tensors, answers: Tensors | None = None) -> bytes:
    """The same, for a function of named scalars and (nodes, features, binaries) arrays, with named outputs.

    It is checked against any `answers`, in place of the function's own.
    """
    signature = [
        tf.TensorSpec((None, example.shape[1], None) if example.ndim else (), example.dtype, name=name)
        for name, example in examples.items()
    ]
    return _checked(function, signature, examples, _STAGE_TOLERANCE, answers)


def _checked(
    function: Callable[..., Tensors],
    signature: list[Any],
    examples: Tensors,
    allowed: float,
    answers: Tensors | None = None,
) -> bytes:
    def by_position(*tensors: Any) -> Tensors:
        return function(**dict(zip(examples, tensors, strict=True)))

    traced = tf.function(by_position, input_signature=signature, autograph=False)
    proto, _ = tf2onnx.convert.from_function(traced, input_signature=signature, opset=_OPSET)
    graph = _with_clips(proto).SerializeToString()
    try:
        # tf2onnx says nothing of an operator that it cannot convert.
        served = LoadedGraph(graph)(examples)
    except Exception as error:
        raise ModelError(f"the exported graph does not run: {error}") from None
    for name, wanted in (answers or by_position(*map(tf.constant, examples.values()))).items():
        gap = np.max(np.abs(served[name].ravel() - np.ravel(wanted)) / np.maximum(np.abs(np.ravel(wanted)), 1))
        if not gap <= allowed:
            raise ModelError(f"the exported graph differs from Keras by {gap:.2g}, and {allowed} is allowed")
    return graph


def _with_clips(proto: Any) -> Any:
    """tf2onnx writes a clip as a minimum and then a maximum, which is two passes."""
    nodes, scalars = proto.graph.node, {tensor.name for tensor in proto.graph.initializer if not tensor.dims}
    uses = Counter(name for node in nodes for name in node.input)
    minima = {n.output[0]: n for n in nodes if n.op_type == "Min" and n.input[1] in scalars and uses[n.output[0]] == 1}
    for node in list(nodes):
        if node.op_type == "Max" and node.input[0] in minima and node.input[1] in scalars:
            first = minima[node.input[0]]
            node.op_type, node.input[:] = "Clip", [first.input[0], node.input[1], first.input[1]]
            nodes.remove(first)
    return proto


def assemble(
    description: Description,
    feature_set: str,
    ceiling: float,
    graphs: dict[GraphKind, bytes],
    weights: bytes | None = None,
    **rest_of_card: Any,
) -> Model:
    files = {kind: Graph(file=f"{kind}.onnx", sha256=hashlib.sha256(g).hexdigest()) for kind, g in graphs.items()}
    card = Card(**dict(description), feature_set=feature_set, ceiling=ceiling, graphs=files, **rest_of_card)
    return Model(card, graphs, weights)


def save(model: Model, store: Path, provenance: dict[str, Any], accuracy: dict[str, Any]) -> Path:
    card = model.card.model_copy(update={"provenance": provenance, "accuracy": accuracy})
    store.mkdir(parents=True, exist_ok=True)
    with written_whole(store / card.name) as draft:
        draft.mkdir()
        for kind, graph in card.graphs.items():
            (draft / graph.file).write_bytes(model.graphs[kind])
        if model.weights:
            (draft / "weights.npz").write_bytes(model.weights)
        (draft / "card.json").write_text(card.model_dump_json(indent=2) + "\n", encoding="utf-8")
    return store / card.name
