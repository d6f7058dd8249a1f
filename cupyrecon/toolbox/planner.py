"""What an `Encoding` holds: its arrays, the device that they tie it to, and its plans."""

import threading
from collections.abc import Hashable
from typing import Any

import numpy as np

from cupyrecon.backend import BACKEND
from cupyrecon.backend.base import Backend
from cupyrecon.backend.foreign import adopt, is_tensor, stream_of
from cupyrecon.backend.location import device_of, on_host
from cupyrecon.backend.terms import Array, as_sets
from cupyrecon.errors import InputError
from cupyrecon.mri.arrays import full_maps
from cupyrecon.mri.sample_physics import slice_maps
from cupyrecon.parameters import checked
from cupyrecon.toolbox.encoding_plan import EncodingPlan
from cupyrecon.toolbox.operands import backend_for, place_name
from cupyrecon.toolbox.sampling import Sampling

_MOST_PLANS = 8  # each device and stream has its own, so that none waits for another


class Planner:
    """Any thread may call it. `gpu` holds some of the arrays that it was given, if any does."""

    def __init__(
        self,
        sampling: Sampling,
        sens: Any,
        dtype: np.dtype[Any],
        backend: str | Backend,
        gpu: int | None,
    ) -> None:
        self.sampling, self.dtype, self._gpu = sampling, dtype, gpu
        is_open = isinstance(backend, Backend)
        self.wanted = backend if is_open else checked("backend", backend, BACKEND)
        backend_for(self.wanted, device_of(sens), "sens")  # to refuse it now, and not at first use
        self.learnt = sens if is_tensor(sens) and sens.requires_grad else None
        self._maps = None if sens is None else self._copied_maps(sens)
        self._lock = threading.Lock()
        self._plans: dict[Hashable, tuple[Array, EncodingPlan]] = {}  # each with the maps it is for

    def __getstate__(self) -> dict[str, Any]:
        """Plans are made again where they are needed, so unpickling touches no GPU."""
        state: dict[str, Any] = vars(self) | {"_plans": {}, "_lock": None}
        if isinstance(self.wanted, Backend) and self.wanted.device is not None:
            state["wanted"] = f"cuda:{self.wanted.device}"
        return state | {"_maps": None if self._maps is None else on_host(self._maps)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def _copied_maps(self, sens: Any) -> Array:
        grid, home = self.sampling.model.grid, backend_for("auto", device_of(sens), "sens")
        with stream_of(sens), home.active():
            given = adopt(sens, "sens")
            if not given.size:
                raise InputError(f"sens has shape {given.shape}, and so holds no map")
            coils = given.shape[-1 - len(grid)] if given.ndim > len(grid) else 1
            if (physics := self.sampling.model.physics).slice_phases is None:
                given = full_maps(given, coils, grid)
            else:
                given = slice_maps(given, physics.slices, coils, grid)
            maps = as_sets(given, grid).astype(self.dtype, order="C")
            # Reading this waits for the copy too, so that any stream may use it.
            if not home.to_host(home.xp.isfinite(maps).all()):
                raise InputError("the coil maps hold NaN or infinity")
        return maps

    def maps(self) -> Array | None:
        """(slices · sets, coils, *grid), as they are now."""
        if self.learnt is not None:
            # Values are compared, since an optimiser can change them and leave no other trace.
            latest, held = self._copied_maps(self.learnt), self._maps
            with backend_for("auto", device_of(latest), "sens").active():
                if device_of(latest) != device_of(held) or not (latest == held).all():
                    self._maps = latest
        return self._maps

    @property
    def _device(self) -> int | None:
        return self._gpu if self.learnt is None else device_of(self.learnt)

    def home(self) -> Backend:
        """The backend for arrays from the host."""
        follows_arrays = self.wanted in ("auto", "cuda")
        return backend_for(self.wanted, self._device if follows_arrays else None, "sens")

    def choose_backend(self, x: Any, name: str) -> Backend:
        """Constant arrays from the host go to any device. Others stay, and `x` must be with them;
        but a backend that was named takes `x` from the host too."""
        device, is_tied = device_of(x), self._device is not None or self.learnt is not None
        if is_tied and device != self._device and (self.wanted == "auto" or device is not None):
            raise InputError(
                f"{name} is on {place_name(device)}, but this Encoding's arrays are on"
                f" {place_name(self._device)}. Move them to one device"
            )
        return self.home() if device is None else backend_for(self.wanted, device, name)

    def plan_on(self, backend: Backend) -> EncodingPlan:
        with self._lock, backend.active():
            key, maps = (backend.device, backend.current_stream()), self.maps()
            planned_maps, plan = self._plans.pop(key, (None, None))
            plan = plan or EncodingPlan(self.sampling, backend, self.dtype)
            plan = plan if planned_maps is maps else plan.with_maps(maps)
            self._plans[key] = maps, plan
            if len(self._plans) > _MOST_PLANS:
                del self._plans[next(iter(self._plans))]
            return plan
