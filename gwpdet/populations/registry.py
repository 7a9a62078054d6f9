"""The models of each part of a population, by name. A class joins when it is defined, in a user's own file too."""

from collections.abc import Callable, Mapping
from functools import reduce
from operator import or_
from typing import Annotated, Any, ClassVar

from pydantic import Field, PlainSerializer, WrapValidator
from pydantic_core import PydanticKnownError

from gwpdet.populations.parameters import Parameters
from gwpdet.populations.peaks import EVERYWHERE, Peak

MODELS: dict[str, dict[str, type[Parameters]]] = {"mass": {}, "spin": {}, "tilt": {}, "redshift": {}}


class Part(Parameters):
    """A subclass that declares `model: Literal["name"] = "name"` is offered under that name."""

    part: ClassVar[str]

    def peaks(self) -> list[Peak]:
        """The parts that it adds up, with the windows of those that can be narrow. Its numbers do not vary here."""
        return [EVERYWHERE]

    @classmethod
    def __pydantic_init_subclass__(cls, **settings: Any) -> None:
        if "model" not in cls.__annotations__:
            return
        name = cls.model_fields["model"].default
        if not isinstance(name, str):
            raise TypeError(f'{cls.__name__} needs its name as a default: model: Literal["name"] = "name"')
        if name in MODELS[cls.part] and MODELS[cls.part][name].__module__.startswith("gwpdet."):
            raise TypeError(f"gwpdet has a {cls.part} model named {name!r}; give {cls.__name__} another name")
        MODELS[cls.part][name] = cls


def any_model(base: type[Part], build: Callable[[Any, Any], Any] | None = None) -> Any:
    """The type of a field that takes any of a part's models. Its schema lists those that are defined by now."""
    models = MODELS[base.part]

    def validate(value: Any, as_listed: Callable[[Any], Any]) -> Any:
        if isinstance(value, base):
            return value
        if not isinstance(value, Mapping) or "model" not in value:
            return as_listed(value)
        if not isinstance(value["model"], str) or value["model"] not in models:
            context = {"discriminator": "'model'", "tag": str(value["model"]), "expected_tags": str(list(models))[1:-1]}
            raise PydanticKnownError("union_tag_invalid", context)
        return build(models[value["model"]], value) if build else models[value["model"]].model_validate(value)

    def dump(value: Parameters, info: Any) -> Any:
        return value.model_dump(mode=info.mode, exclude_none=info.exclude_none, serialize_as_any=True, warnings=False)

    listed = reduce(or_, models.values())
    return Annotated[listed, Field(discriminator="model"), WrapValidator(validate), PlainSerializer(dump)]
