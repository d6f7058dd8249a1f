"""NVML's answers for a machine with the given GPUs, patched over the real pynvml's functions."""

from types import SimpleNamespace

import pynvml


def gpu(number, free, instances=(), *, refuses=False):
    """`instances` are the free bytes of its MIG instances."""
    children = [gpu(f"{number}{slot}", bytes_free) for slot, bytes_free in enumerate(instances)]
    for child in children:
        child.uuid = child.uuid.replace("GPU", "MIG")
    return SimpleNamespace(
        uuid=f"GPU-{number}",
        bus=f"0000:0{number}:00.0",
        free=free,
        children=children,
        refuses=refuses,
    )


def install_nvml(monkeypatch, gpus):
    def first(matches):
        for match in matches:
            return match
        raise pynvml.NVMLError(pynvml.NVML_ERROR_NOT_FOUND)

    def unless_refused(answer):
        def ask(handle):
            if handle.refuses:
                raise pynvml.NVMLError(pynvml.NVML_ERROR_NO_PERMISSION)
            return answer(handle)

        return ask

    everything = [*gpus, *(child for parent in gpus for child in parent.children)]
    functions = {
        "Init": lambda: None,
        "Shutdown": lambda: None,
        "SystemGetDriverVersion": lambda: "999.0",
        "DeviceGetCount": lambda: len(gpus),
        "DeviceGetHandleByIndex": gpus.__getitem__,
        "DeviceGetHandleByUUID": lambda uuid: first(g for g in everything if g.uuid == uuid),
        "DeviceGetHandleByPciBusId": lambda bus: first(g for g in gpus if g.bus == bus),
        "DeviceGetUUID": lambda handle: handle.uuid,
        "DeviceGetMigMode": unless_refused(lambda handle: [int(bool(handle.children))] * 2),
        "DeviceGetMaxMigDeviceCount": lambda handle: 7,
        "DeviceGetMigDeviceHandleByIndex": lambda handle, slot: first(handle.children[slot:]),
        "DeviceGetMemoryInfo": unless_refused(lambda h: SimpleNamespace(free=h.free, used=123)),
        "DeviceGetUtilizationRates": unless_refused(lambda h: SimpleNamespace(gpu=50)),
        "DeviceGetTotalEnergyConsumption": unless_refused(lambda h: 7000),
    }
    for name, function in functions.items():
        monkeypatch.setattr(pynvml, f"nvml{name}", function)  # fails if pynvml lacks the name
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
