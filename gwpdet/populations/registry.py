"""The models of each part of a population, by name. A class joins when it is defined, in a user's own file too."""

from collections.abc import Callable, Mapping
from functools import reduce
from operator import or_
from typing import Annotated, Any, ClassVar

from pydantic import Field, PlainSerializer, WrapValidator
from pydantic_core import PydanticKnownError

from gwpdet.populations.parameters import Parameters
from gwpdet.populations.peaks import EVERYWHERE, Peak

# The class of every model, by its part and then by its name.
MODELS: dict[str, dict[str, type[Parameters]]] = {"mass": {}, "spin": {}, "tilt": {}, "redshift": {}}


class Part(Parameters):
    """The base of every model of one part of a population: its masses, spins, tilts or redshifts.

    A subclass that declares `model: Literal["name"] = "name"` is offered under that name.
    """

    part: ClassVar[str]  # its key in MODELS

    def peaks(self) -> list[Peak]:
        """Return the components that the model adds up, with the windows of those that can be narrow.

        This is only called on a model whose parameters do not vary from one binary to the next.
        """
        return [EVERYWHERE]

    @classmethod
    def __pydantic_init_subclass__(cls, **settings: Any) -> None:
        """Add a new subclass to MODELS, if it declares a name."""
        if "model" not in cls.__annotations__:
            return
        name = cls.model_fields["model"].default
        if not isinstance(name, str):
            raise TypeError(f'{cls.__name__} needs its name as a default: model: Literal["name"] = "name"')

        # Users may define their own model again, as they do by running a notebook's cell twice.
        models = MODELS[cls.part]
        if name in models and models[name].__module__.startswith("gwpdet."):
            raise TypeError(f"gwpdet has a {cls.part} model named {name!r}; give {cls.__name__} another name")
        models[name] = cls


def any_model(base: type[Part], build: Callable[[Any, Any], Any] | None = None) -> Any:
    """Return the type of a Pydantic field that takes any model of one part of a population.

    Its schema lists the models that are defined by now. The field also takes those that are defined later.

    Args:
        base: The base class of that part's models, such as `MassModel`.
        build: A function that makes a model from its class and the mapping of its parameters. Left out, the class
            validates the mapping itself.
    """
    models = MODELS[base.part]

    def validate(value: Any, validate_as_union: Callable[[Any], Any]) -> Any:
        if isinstance(value, base):
            return value
        if not isinstance(value, Mapping) or "model" not in value:
            return validate_as_union(value)  # which gives Pydantic's usual error for such a value

        name = value["model"]
        if not isinstance(name, str) or name not in models:
            raise _unknown_model_error(name, models)
        if build:
            return build(models[name], value)
        return models[name].model_validate(value)

    def dump(value: Parameters, info: Any) -> Any:
        # The model writes itself out, because the union does not know a class that was defined after it.
        return value.model_dump(mode=info.mode, exclude_none=info.exclude_none, serialize_as_any=True, warnings=False)

    union = reduce(or_, models.values())
    return Annotated[union, Field(discriminator="model"), WrapValidator(validate), PlainSerializer(dump)]


def _unknown_model_error(name: Any, models: Mapping[str, Any]) -> PydanticKnownError:
    """Return the error that Pydantic gives for an unknown member of a union, listing all the `models`."""
    known_names = ", ".join(repr(known_name) for known_name in models)
    details = {"discriminator": "'model'", "tag": str(name), "expected_tags": known_names}
    return PydanticKnownError("union_tag_invalid", details)
