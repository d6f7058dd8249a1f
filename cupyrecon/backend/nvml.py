"""What NVML knows of the GPUs. Nothing here starts CUDA, and nothing fails without a driver."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

T = TypeVar("T")


@dataclass(frozen=True)
class GpuReading:
    """A value is None where the driver refuses the query, as it may under MIG."""

    free_bytes: int | None = None
    used_bytes: int | None = None
    utilisation_percent: int | None = None
    energy_joules: float | None = None  # since the driver was loaded


@contextmanager
def _session() -> Iterator[Any]:
    import pynvml

    pynvml.nvmlInit()
    try:
        yield pynvml
    finally:
        pynvml.nvmlShutdown()


def _unless_refused(query: Callable[[], T]) -> T | None:
    import pynvml

    try:
        return query()
    except pynvml.NVMLError:
        return None


def _ask(query: Callable[[Any], T]) -> T | None:
    def in_session() -> T:
        with _session() as nvml:
            return query(nvml)

    return _unless_refused(in_session)


def driver_version() -> str | None:
    return _ask(lambda nvml: str(nvml.nvmlSystemGetDriverVersion()))


def _instances(nvml: Any, index: int) -> list[str]:
    """The UUIDs of a GPU's MIG instances; or its own, if it is not divided."""
    gpu = nvml.nvmlDeviceGetHandleByIndex(index)
    mode = _unless_refused(lambda: nvml.nvmlDeviceGetMigMode(gpu))
    if not mode or not mode[0]:
        return [nvml.nvmlDeviceGetUUID(gpu)]

    def uuid(slot: int) -> str | None:
        return _unless_refused(
            lambda: nvml.nvmlDeviceGetUUID(nvml.nvmlDeviceGetMigDeviceHandleByIndex(gpu, slot))
        )

    return list(filter(None, map(uuid, range(nvml.nvmlDeviceGetMaxMigDeviceCount(gpu)))))


def visible_gpus() -> list[str]:
    """For each GPU that this process may use, the CUDA_VISIBLE_DEVICES that shows it alone."""
    count = _ask(lambda nvml: nvml.nvmlDeviceGetCount())
    if not count:
        return []
    if (setting := os.environ.get("CUDA_VISIBLE_DEVICES")) is None:
        return _ask(lambda nvml: [u for i in range(count) for u in _instances(nvml, i)]) or []
    names = []
    for name in map(str.strip, setting.split(",")):
        if not (name.startswith(("GPU-", "MIG-")) or (name.isdecimal() and int(name) < count)):
            break  # as CUDA does, at the first entry that names no device
        names.append(name)
    return names


def visible_uuids() -> list[str]:
    """`visible_gpus`, without numbers. Under a cluster's scheduler, every job's GPU may be 0."""

    def uuid(name: str) -> str:
        found = _ask(lambda nvml: _instances(nvml, int(name))) if name.isdecimal() else None
        return found[0] if found else name

    return list(map(uuid, visible_gpus()))


def read_gpu(ordinal: int, pci_bus_id: str) -> GpuReading:
    """The state of CUDA device `ordinal`. NVML's own indices ignore CUDA_VISIBLE_DEVICES."""
    names = os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",")
    name = names[ordinal].strip() if ordinal < len(names) else ""

    def read(nvml: Any) -> GpuReading:
        if name.startswith("MIG-"):  # its bus id is that of the whole GPU
            gpu = nvml.nvmlDeviceGetHandleByUUID(name)
        else:
            gpu = nvml.nvmlDeviceGetHandleByPciBusId(pci_bus_id)
        memory = _unless_refused(lambda: nvml.nvmlDeviceGetMemoryInfo(gpu))
        return GpuReading(
            memory.free if memory else None,
            memory.used if memory else None,
            _unless_refused(lambda: nvml.nvmlDeviceGetUtilizationRates(gpu).gpu),
            _unless_refused(lambda: nvml.nvmlDeviceGetTotalEnergyConsumption(gpu) / 1000),
        )

    return _ask(read) or GpuReading()
