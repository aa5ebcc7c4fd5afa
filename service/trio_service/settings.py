"""The service's settings. Each is read from the environment, as TRIO_ and its name in capitals."""

import os
from pathlib import Path
from typing import Literal

from pydantic import Field, PositiveFloat, PositiveInt, SecretStr
from pydantic_settings import BaseSettings, SettingsConfigDict


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="TRIO_", env_ignore_empty=True, frozen=True)

    host: str = "127.0.0.1"
    port: int = Field(8000, ge=0, le=65535)
    token: SecretStr | None = None
    backend: Literal["auto", "cuda", "native", "numpy"] = "auto"
    threads: PositiveInt | None = None
    scanner: str | None = None
    allowed_hosts: str | None = None

    data_dir: Path | None = None
    max_acquisitions: PositiveInt = 100
    max_data_bytes: PositiveInt = 50 << 30

    max_body_bytes: PositiveInt = 256 << 20
    max_bytes_in_flight: PositiveInt = 512 << 20
    max_json_depth: int = Field(8, ge=4, le=100)
    stall_seconds: PositiveFloat = 30
    transfer_seconds: PositiveFloat = 300
    shutdown_seconds: PositiveFloat = 20

    max_voxels: PositiveInt = 16_000_000
    max_image_iterations: PositiveInt = 100
    max_voxel_visits: PositiveFloat = 1e11
    max_simulated_events: PositiveInt = 1_000_000

    @property
    def body_limit(self) -> int:
        """A body that could never be admitted is too large, not worth a retry."""
        return min(self.max_body_bytes, self.max_bytes_in_flight)

    @property
    def data_folder(self) -> Path:
        own = Path(os.environ.get("XDG_DATA_HOME") or os.path.expanduser("~/.local/share"), "trio-gpu", "acquisitions")
        return Path(os.path.expanduser(self.data_dir or own)).absolute()
