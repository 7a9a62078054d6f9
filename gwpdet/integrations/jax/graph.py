"""The engine that runs a model's own ONNX graphs as JAX functions, so that they can be compiled and differentiated."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import onnx

from gwpdet.arrays import Array, Namespace
from gwpdet.integrations.jax.operators import operation_for
from gwpdet.network.engine import Blocks, Head, LoadedGraph, Tensors, TrunkAndHeads, count_nodes

_REMEMBERED_GRAPHS = 64


class _Program:
    """An ONNX graph as a function of its weights and its inputs.

    Args:
        content: The content of an ONNX file.

    Attributes:
        weights: The graph's floating-point constants, in the order in which its nodes use them.
        structure: Everything else about the graph. If two programs have the same structure, then either can be run with
            the other's weights.
    """

    def __init__(self, content: bytes) -> None:
        self._graph = onnx.load_from_string(content).graph
        self._operations = [operation_for(node) for node in self._graph.node]
        self._constants = {
            tensor.name: np.asarray(onnx.numpy_helper.to_array(tensor)) for tensor in self._graph.initializer
        }
        self.weights: list[Array] = []
        for node in self._graph.node:
            self.weights += [self._constants[name] for name in node.input if self._is_weight(name)]
        self.structure = self._describe_structure()

    def _is_weight(self, name: str) -> bool:
        """Return whether a tensor is a constant of floats. The others are shapes and axes, which cannot be traced."""
        return name in self._constants and self._constants[name].dtype.kind == "f"

    def _describe_structure(self) -> list[Any]:
        """Return the graph's operators, attributes, shapes and connections, in a form that can be compared."""
        # The exporter's names for the values between nodes differ from graph to graph. So each is known by its origin,
        # which is the number of the node that makes it and its place among that node's outputs.
        origins: dict[str, tuple[int, int]] = {}
        structure: list[Any] = []
        for node_number, node in enumerate(self._graph.node):
            for output_number, name in enumerate(node.output):
                origins[name] = (node_number, output_number)
            structure.append(node.op_type)
            structure += [attribute.SerializeToString() for attribute in node.attribute]
            for name in node.input:
                if self._is_weight(name):
                    structure.append(self._constants[name].shape)
                elif name in self._constants:
                    structure.append(self._constants[name].tolist())
                else:
                    structure.append(origins.get(name, name))  # an input of the graph keeps its name
        structure += [(tensor.name, origins.get(tensor.name)) for tensor in self._graph.output]
        return structure

    def __call__(self, weights: Sequence[Array], offered: Tensors) -> Tensors:
        """Run the graph with these weights, on those of the offered tensors that it takes, and return its outputs."""
        values = self._constants | {tensor.name: offered[tensor.name] for tensor in self._graph.input}
        remaining_weights = iter(weights)
        for node, operation in zip(self._graph.node, self._operations, strict=True):
            inputs = [next(remaining_weights) if self._is_weight(name) else values[name] for name in node.input]
            result = operation(*inputs)
            outputs = result if node.op_type == "Split" else [result]
            values.update(zip(node.output, outputs, strict=True))
        return {tensor.name: values[tensor.name] for tensor in self._graph.output}


@lru_cache(maxsize=_REMEMBERED_GRAPHS)
def _program_for(content: bytes) -> _Program:
    """Return the program of an ONNX file, which is parsed only once."""
    return _Program(content)


class JaxEngine:
    """The engine for JAX's arrays. `gwpdet.network.engine.Engine` describes the arguments of its methods.

    The network runs in float32 even if JAX is set to float64. That is how it was trained, and it is twice as fast.
    """

    xp: Namespace = jnp

    def prepare(self, values: Array) -> Array:
        """Return a column as it is, so that features are computed in JAX's own precision."""
        return values

    def call(self, graph: LoadedGraph, offered: Tensors) -> Tensors:
        """Run one graph, and return its outputs by name."""
        program = _program_for(graph.content)
        return program(program.weights, offered)

    def call_heads(self, heads: Sequence[Head], shared: Tensors) -> Sequence[Array]:
        """Return the P of each head. Heads that differ only in their weights run in one loop, which compiles once."""
        programs = [_program_for(head.graph.content) for head in heads]
        first_program = programs[0]
        if len(heads) == 1 or any(program.structure != first_program.structure for program in programs):
            return [self.call(head.graph, shared | head.variant_inputs)["pdet"] for head in heads]

        def run_head(arguments: tuple[Sequence[Array], Tensors]) -> Array:
            weights, variant_inputs = arguments
            return first_program(weights, shared | variant_inputs)["pdet"]

        # The loop runs along a new first axis of each weight and of each input.
        by_head = [(program.weights, head.variant_inputs) for program, head in zip(programs, heads, strict=True)]
        stacked = jax.tree.map(lambda *arrays: np.stack(arrays), *by_head)
        return jax.lax.map(run_head, stacked)

    def on_matrix(self, graph: LoadedGraph, features: Array) -> Array:
        """Return P from a model that has no trunk."""
        outputs = self.call(graph, {"features": features.astype(jnp.float32)})
        return outputs["pdet"].astype(float)

    def on_blocks(self, trunk_and_heads: TrunkAndHeads, blocks: Blocks, rows: int, draws: int) -> Array:
        """Return P from a model that has a trunk, for all the rows at once."""
        inputs = {}
        for name, features in blocks.items():
            shape = (count_nodes(features), rows)
            broadcast_features = [jnp.broadcast_to(feature, shape) for feature in features]
            inputs[name] = jnp.stack(broadcast_features, axis=1).astype(jnp.float32)
        by_run = jnp.asarray(trunk_and_heads(inputs))
        return by_run[:, :, 0].astype(float)


JAX = JaxEngine()
