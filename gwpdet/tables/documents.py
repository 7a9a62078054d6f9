"""A request about a population, from a JSON or TOML file."""

import sys
import tomllib
from pathlib import Path
from typing import Any

from gwpdet.errors import InvalidInputError
from gwpdet.populations.population import Hyperparameters, Population
from gwpdet.tables.dialect import encoding_of
from gwpdet.tables.json import parse_document


def read_request(path: Path) -> dict[str, Any]:
    """The file is a whole request body, or the hyperparameters or population alone. `-` is standard input."""
    content = sys.stdin.buffer.read() if str(path) == "-" else path.read_bytes()
    text = content.decode(encoding_of(content), errors="replace")
    if path.suffix.lower() == ".json" or (path.suffix.lower() != ".toml" and text.lstrip().startswith(("{", "["))):
        data = parse_document(content)
    else:
        try:
            data = tomllib.loads(text)
        except tomllib.TOMLDecodeError as error:
            raise InvalidInputError(f"{path.name} is not valid TOML: {error}") from None

    first = data[0] if isinstance(data, list) and data else data
    if not isinstance(first, dict):
        raise InvalidInputError(f"{path.name} must hold hyperparameters or a population, as an object of fields")
    if isinstance(data, dict) and data.keys() & {"hyperparameters", "population"}:
        return data
    field, schema = ("population", Population) if "mass" in first else ("hyperparameters", Hyperparameters)
    if isinstance(data, list):
        return {field: data}
    options = {name: value for name, value in data.items() if name not in schema.model_fields}
    return options | {field: {name: value for name, value in data.items() if name not in options}}
