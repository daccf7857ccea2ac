"""A kernel whose numbers have units, such as calcium:50ms,0.7s or ricker:25Hz."""

import re
from collections.abc import Callable

from torchrecon.io.axes import axes_of, conversion, unit_named
from torchrecon.io.recording import Recording

_QUANTITY = re.compile(r"\s*([-+]?[\d.]+(?:[eE][-+]?\d+)?)\s*([^\d\s]*)\s*")
_HERTZ = {"mHz": 1e-3, "Hz": 1, "hz": 1, "kHz": 1e3, "khz": 1e3, "MHz": 1e6, "GHz": 1e9}


def in_samples(kernel: str, calibrated: Callable[[int], Recording]) -> str:
    """The same kernel with plain numbers. `calibrated` gives the input, for a kernel's axes."""
    name, _, numbers = kernel.partition(":")
    matches = [_QUANTITY.fullmatch(word) for word in numbers.split(",")]
    quantities = [(float(match[1]), match[2]) for match in matches if match]
    if len(quantities) < len(matches) or not any(unit for _, unit in quantities):
        return kernel
    is_blur = name.lower() == "gaussian"
    like = calibrated(min(len(quantities), 3) if is_blur else 1)
    letters = like.header["kernel axes"] * (1 if is_blur else len(quantities))
    values = []
    for (value, unit), letter in zip(quantities, letters, strict=False):
        is_frequency = unit in _HERTZ
        if (value and is_frequency != (name.lower() == "ricker")) or not (unit or value == 0):
            raise ValueError(
                f"--kernel {kernel} needs a unit on each number: Hz, kHz or MHz for a frequency, "
                "and otherwise one such as s or ms"
            )
        axis = axes_of(like).get(letter)
        given = "s" if is_frequency else unit_named(unit)
        factor = axis and conversion(axis.unit, given) if unit else 1
        if not (axis and factor):
            raise ValueError(
                f"--kernel {kernel} needs the size of a sample in a unit that converts to {given}: "
                f"give --spacing and --unit {given}, or the kernel's numbers in samples"
            )
        step = abs(axis.step) * factor
        values.append(value * _HERTZ[unit] * step if is_frequency else value / step)
    return f"{name}:{','.join(f'{value:.12g}' for value in values)}"
