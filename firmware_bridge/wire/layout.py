"""The layout of a fixed frame, as a site file declares it."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from firmware_bridge.frames import MAX_CHANNELS, MAX_RATE_HZ, MIN_RATE_HZ


class Layout(BaseModel):
    """Sync word, counter, time, spare bytes, samples and checksum, in that order and with no padding."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    rate_hz: float = Field(ge=MIN_RATE_HZ, le=MAX_RATE_HZ, description="samples per second")
    samples: int = Field(ge=1, description="per channel in one frame")
    sync: str = Field(
        default="A55AC33C", pattern=r"^([0-9A-Fa-f]{2}){2,8}$", description="hexadecimal, in the order sent"
    )
    byte_order: Literal["little", "big"] = Field(default="little", description="of every number")
    counter_bytes: Literal[0, 1, 2, 4] = Field(default=2, description="of the frame counter")
    time: Literal["unix_ns", "unix_us", "seconds_microseconds"] = Field(
        default="unix_ns", description="of the first sample"
    )
    spare_bytes: int = Field(default=0, ge=0, le=1024, description="ignored, but within the checksum")
    sample_bytes: Literal[2, 3, 4] = Field(default=3, description="two's complement")
    order: Literal["interleaved", "by_channel"] = Field(default="interleaved", description="of the samples")
    checksum: Literal["crc32", "crc16", "sum16"] = Field(default="crc32", description="of every byte before it")
    channels: tuple[str, ...] = Field(
        default=(), max_length=MAX_CHANNELS, description="RECEIVER.COMPONENT; all receivers' 1, 2, Z if absent"
    )
    port_channels: tuple[int, ...] = Field(
        default=(), description="with several ports, how many of the channels each carries"
    )
