"""Which devices a job uses, and how much of their memory."""

import contextlib
import contextvars
import dataclasses
import functools
import numbers
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax

from jaxvol.batching.machine import UNKNOWN_MEMORY, host_memory
from jaxvol.core.errors import ModelError, whole_number
from jaxvol.core.loops import accelerator_forms
from jaxvol.core.precision import cpu_remedy, precision, working_dtype
from jaxvol.core.workarounds.elementary import compensating_for

_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12, "ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}


@dataclasses.dataclass(frozen=True)
class Placement:
    """This process's devices, by number so that a result can be pickled.

    `memory` is the budget in bytes for each device, if one was given. `accelerated` asks for the forms that suit an
    accelerator. With `shared`, every process of a `jax.distributed` job runs the same calls and takes a part of each.
    A `quiet` job was told to show no progress, and its result's later work shows none either.
    """

    platform: str
    ids: tuple[int, ...]
    memory: int | None
    accelerated: bool
    shared: bool = False
    quiet: bool = False

    @property
    def devices(self) -> tuple[Any, ...]:
        return _find(self.platform, self.ids)

    @property
    def budget(self) -> int:
        """By default half of an accelerator's memory, or a quarter of the machine's split among the CPU devices."""
        if self.memory is not None:
            return self.memory
        if self.platform == "cpu":
            return host_memory() // 4 // len(self.ids)
        return min(device_memory(device) for device in self.devices) // 2

    def alone(self) -> "Placement":
        """The same, without the other processes."""
        return dataclasses.replace(self, shared=False)


_CURRENT: contextvars.ContextVar[Placement | None] = contextvars.ContextVar("placement", default=None)


def resolve_placement(devices: Any = None, memory: Any = None, progress: bool | None = None) -> Placement:
    """Read the verbs' `devices`, `memory` and `progress`."""
    chosen = _choose(devices)
    addressable = [device for device in chosen if device.process_index == jax.process_index()]
    processes = len({device.process_index for device in chosen})
    if not addressable or processes not in (1, jax.process_count()):
        raise ModelError("devices must all belong to this process, or include one of every process.")
    if len({device.platform for device in chosen}) > 1:
        raise ModelError("devices must all be of one platform, not a mix of CPUs and accelerators.")
    platform = addressable[0].platform
    ids = tuple(dict.fromkeys(device.id for device in addressable))
    quiet = progress is not None and not progress
    return Placement(platform, ids, _bytes(memory), _is_accelerator(platform), shared=processes > 1, quiet=quiet)


def current() -> Placement:
    """The placement in force. Outside a verb it is all of this process's devices."""
    return _CURRENT.get() or resolve_placement().alone()


@contextlib.contextmanager
def placed(placement: Placement) -> Iterator[None]:
    """Run batches by `placement` inside the block, and anything else on its first device."""
    token = _CURRENT.set(placement)
    try:
        device = placement.devices[0]
        with jax.default_device(device), accelerator_forms(placement.accelerated), compensating_for(device.platform):
            yield
    finally:
        _CURRENT.reset(token)


def inheriting(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` under this thread's precision and placement, whichever thread calls it."""
    context = contextvars.copy_context()
    dtype = working_dtype()
    placement = current()

    def scoped(*arguments: Any) -> Any:
        with precision(dtype), placed(placement):
            return function(*arguments)

    return lambda *arguments: context.copy().run(scoped, *arguments)


@functools.cache
def device_memory(device: Any) -> int:
    """The bytes that JAX may use on a device."""
    if device.platform == "cpu":
        return host_memory()
    return (device.memory_stats() or {}).get("bytes_limit") or UNKNOWN_MEMORY


def _is_accelerator(platform: str) -> bool:
    return platform != "cpu"


@functools.cache
def _find(platform: str, ids: tuple[int, ...]) -> tuple[Any, ...]:
    """A result that was made on another machine falls back to the devices of this one."""
    with contextlib.suppress(RuntimeError, KeyError):
        known = {device.id: device for device in jax.local_devices(backend=platform)}
        return tuple(known[number] for number in ids)
    return tuple(jax.local_devices())


def _choose(devices: Any) -> Sequence[Any]:
    """The JAX devices meant by the verbs' `devices`: None, a count, a platform's name, or devices themselves."""
    if devices is None:
        devices = jax.config.jax_default_device  # type: ignore[attr-defined]
    if devices is None:
        return jax.devices()
    if isinstance(devices, numbers.Number):
        visible = jax.local_devices()
        if whole_number("devices", devices, 1) > len(visible):
            hint = " One CPU device already uses every core." if visible[0].platform == "cpu" else ""
            raise ModelError(f"devices={devices} is more than the {len(visible)} that JAX sees here.{hint}")
        return visible[: whole_number("devices", devices, 1)]
    if isinstance(devices, str) and devices:
        try:
            return jax.devices(devices.lower())
        except RuntimeError:
            remedy = cpu_remedy() if devices.lower() == "cpu" else "See `jaxvol doctor`."
            raise ModelError(
                f"JAX sees no {devices!r} device here; its default is {jax.default_backend()!r}. {remedy}"
            ) from None
    listed = list(devices) if isinstance(devices, list | tuple) else [devices]
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise ModelError(f"devices must be a count, a platform such as 'gpu', or JAX devices, not {devices!r}.")
    return listed


def _bytes(memory: Any) -> int | None:
    """The verbs' `memory`, such as `"2GB"` or a number, in bytes."""
    if memory is None:
        return None
    amount: Any = memory
    if isinstance(memory, str) and (
        match := re.fullmatch(r"\s*(\d+\.?\d*(?:e\d{1,2})?)\s*((?:[kmgt]i?)?)b?\s*", memory.lower())
    ):
        amount = float(match[1]) * _UNITS[match[2]]
    if isinstance(amount, bool) or not isinstance(amount, numbers.Real) or not 1000 <= float(amount) < 2**62:
        raise ModelError(f"memory must be a size such as '2GB', or a number of bytes of at least 1000, not {memory!r}.")
    return int(float(amount))
