"""What hlik needs of JAX's arithmetic: float64, which some devices lack, and right products."""

from functools import cache
from typing import Any

import jax
import jaxlib
import numpy as np

_WITH, _WITHOUT = ("cpu", "gpu", "cuda", "rocm"), ("tpu", "metal", "mps")
_FUSED_RIGHTLY = 16_384  # rows


@cache
def _keeps_every_digit(device: Any) -> bool:
    numbers = np.array([1 + 2.0**-52, 1e300])
    try:
        with jax.enable_x64(True):
            return np.array_equal(jax.device_put(numbers, device) * 2, numbers * 2)
    except Exception:  # each plug-in has its own error
        return False


def require_double_precision(device: Any) -> None:
    """A TPU only emulates it, with fewer digits."""
    platform = device.platform
    if platform.lower() in _WITH:
        return
    if platform.lower() in _WITHOUT or not _keeps_every_digit(device):
        raise ValueError(
            f"hlik needs float64, which JAX's device {device.device_kind!r} on the platform "
            f"{platform!r} lacks. Run on the CPU with backend='numpy', or by setting "
            "JAX_PLATFORMS=cpu before Python starts."
        )


def fuses_wrongly() -> bool:
    """pyproject.toml excludes this release (jax#39103), but a later `pip install` can bring it."""
    return jaxlib.__version__ == "0.10.2"


def require_right_fusion(n_rows: int) -> None:
    """For a function that the user compiles, where no option of ours can prevent the fusion."""
    if fuses_wrongly() and n_rows > _FUSED_RIGHTLY:
        raise ValueError(
            f"jaxlib 0.10.2 computes some products wrongly past {_FUSED_RIGHTLY:,} rows, and this "
            f"model has {n_rows:,}. Install another release: pip install 'jax!=0.10.2'."
        )
