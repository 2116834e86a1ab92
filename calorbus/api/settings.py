"""Typed settings: what a table in the campaign file may hold."""

import multiprocessing
import os
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationInfo, model_validator

from calorbus.errors import UserError

_DESCRIBED = multiprocessing.parent_process() is None and "CALORBUS_UNDESCRIBED" not in os.environ
"""Reading docstrings parses source files. No node shows them, and nor do the commands that set this variable."""


class Settings(BaseModel):
    """A pydantic model that refuses unknown keys. The docstring under an attribute is its description."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=_DESCRIBED, defer_build=True
    )


def _beside_campaign(path: Path, info: ValidationInfo) -> Path:
    return Path((info.context or {}).get("folder", "")) / path.expanduser()


FilePath = Annotated[Path, AfterValidator(_beside_campaign)]
"""A path that is relative to the campaign file."""


REVEALED: set[str] = set()
"""The secrets that this process has read; they are blanked out of its logs and events."""


class Secret(Settings):
    """Where a password or token is kept: `{ env = "NAME" }` or `{ file = "path" }`."""

    env: str | None = None
    """The environment variable that holds it."""
    file: FilePath | None = None
    """The file that holds it."""

    @model_validator(mode="before")
    @classmethod
    def _one_place(cls, given: Any) -> Any:
        if not isinstance(given, dict) or len(given) != 1:
            raise ValueError('a secret stays out of the campaign file: write { env = "NAME" } or { file = "path" }')
        return given

    def reveal(self) -> str:
        """The secret itself. From then on it is masked in logs and events."""
        REVEALED.add(secret := self._read())
        return secret

    def _read(self) -> str:
        if self.file is not None:
            try:
                return self.file.read_text(encoding="utf-8-sig").strip()
            except (OSError, UnicodeError) as error:
                reason = getattr(error, "strerror", "it is not UTF-8 text")
                raise UserError(f"The secret in {self.file} cannot be read: {reason}.") from None
        if not (value := os.environ.get(self.env or "")):
            raise UserError(f"The environment variable {self.env} is not set. Set it to the secret, then start again.")
        return value
