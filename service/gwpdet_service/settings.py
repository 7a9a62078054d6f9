"""The service's settings, which come from environment variables."""

from pydantic import Field, PositiveFloat, PositiveInt, SecretStr, ValidationError, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from gwpdet.errors import Fault, InvalidInputError
from gwpdet.selection.costs import Limits

MIB = 2**20
_VALUES_PER_BINARY = 32  # A table of the most rows may have this many columns.


class Settings(BaseSettings):
    """The key and the limits of one server. Each is read from GWPDET_ and its name, such as GWPDET_MAX_SECONDS.

    Attributes:
        api_key: The key that the computing routes need, if any.
        max_body_bytes: The size of a body that holds a table, both as it is sent and once it is unpacked.
        max_population_bytes: The size of a body that holds a population.
        max_json_depth: How deeply JSON may be nested.
        max_binaries: The rows that may be sent, and the detections, samples or injections that may be asked for.
        max_evaluations: A request's cost, as `gwpdet.selection.costs` counts it.
        max_cells: The cells of the option `bins`.
        max_seconds: How long a worker may spend on one request.
        max_waiting_requests: The requests whose bodies have arrived, and whose answers have not yet been sent.
        max_waiting_heavy_requests: The heavy ones among those.
        max_waiting_bytes: All the bodies and answers that are in memory at once.
        max_uploads: The requests whose bodies are still arriving.
        heavy_threads: The heavy requests that run at once, each in a process of its own.
        transfer_timeout_s: The seconds to receive a body, or to send an answer.
        stall_timeout_s: The longest pause in a body, in seconds.
    """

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
    def _fits_in_a_header(cls, key: SecretStr | None) -> SecretStr | None:
        """Return the key without any space around it. Refuse one that no client could send."""
        if key is None:
            return None
        text = key.get_secret_value().strip()  # A key that was read from a file ends in a line break.
        if not (text and text.isascii() and text.isprintable()):
            raise ValueError("must be printable ASCII, and not blank")
        return SecretStr(text)

    @property
    def max_table_values(self) -> int:
        """The most rows × columns that a table may have."""
        return _VALUES_PER_BINARY * self.max_binaries

    @property
    def limits(self) -> Limits:
        """The limits that the library checks a calculation against."""
        return Limits(
            binaries=self.max_binaries,
            detections=self.max_binaries,
            evaluations=self.max_evaluations,
            cells=self.max_cells,
        )


def read_settings() -> Settings:
    """Return the settings in the environment, or raise an error that names each bad variable."""
    try:
        return Settings()
    except ValidationError as error:
        faults = []
        for problem in error.errors():
            variable = f"GWPDET_{problem['loc'][0]}".upper()
            faults.append(Fault(variable, None, problem["msg"]))
        raise InvalidInputError.from_faults(faults) from None
