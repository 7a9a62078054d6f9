"""Settings, each from the environment variable GWPDET_ and its name."""

from pydantic import Field, PositiveFloat, PositiveInt, SecretStr, ValidationError, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from gwpdet.errors import Fault, InvalidInputError
from gwpdet.selection.costs import Limits

MIB = 2**20
_VALUES_A_BINARY = 32


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="GWPDET_", env_ignore_empty=True, frozen=True)

    api_key: SecretStr | None = None
    max_body_bytes: PositiveInt = 256 * MIB
    max_population_bytes: PositiveInt = 4 * MIB
    max_json_depth: PositiveInt = Field(32, le=256)
    max_binaries: PositiveInt = 2_000_000
    max_evaluations: PositiveInt = 2**28
    max_cells: PositiveInt = 100_000
    max_seconds: PositiveFloat = 600
    max_waiting_requests: PositiveInt = 64
    max_waiting_heavy_requests: PositiveInt = 16
    max_waiting_bytes: PositiveInt = 512 * MIB
    max_uploads: PositiveInt = 1024
    heavy_threads: PositiveInt = 2
    transfer_timeout_s: PositiveFloat = 120
    stall_timeout_s: PositiveFloat = 20

    @field_validator("api_key")
    @classmethod
    def _can_be_sent(cls, key: SecretStr | None) -> SecretStr | None:
        if key is None:
            return None
        text = key.get_secret_value().strip()  # one read from a file ends in a new line
        if not (text and text.isascii() and text.isprintable()):
            raise ValueError("must be printable ASCII, and not blank")
        return SecretStr(text)

    @property
    def max_table_values(self) -> int:
        return _VALUES_A_BINARY * self.max_binaries

    @property
    def limits(self) -> Limits:
        return Limits(self.max_binaries, self.max_binaries, self.max_evaluations, self.max_cells)


def read_settings() -> Settings:
    try:
        return Settings()
    except ValidationError as error:
        faults = (Fault(f"GWPDET_{str(problem['loc'][0]).upper()}", None, problem["msg"]) for problem in error.errors())
        raise InvalidInputError.from_faults(faults) from None
