"""Converts priorities to a container's dtype, and checks their values: for NaN, overflow and lost digits."""

import math

import numpy as np
import torch

from .inputs import to_int64
from .reporting import warn
from .streams import refuse_to_validate

PRIORITY_DTYPES = (torch.float32, torch.float64, torch.int32, torch.int64)
DECIMALS = (float, list, tuple)  # priorities that come as Python numbers, whose digits are those that they print with
_ROUNDED_BY = {torch.float32: (torch.float64, torch.int32, torch.int64), torch.float64: (torch.int64,)}
# A number of a smaller magnitude needs no check for overflow or rounding when it is converted to the dtype.
_EXACT_BELOW = {torch.float32: 2**23, torch.float64: 2**53, torch.int32: 2**31, torch.int64: 2**63}
_FEW_VALUES = 32  # up to this many, Python sums a list faster than NumPy scans an array


def check_dtype(dtype: torch.dtype, name: str) -> None:
    if dtype not in PRIORITY_DTYPES:
        raise TypeError(f"{name} must be float32, float64, int32 or int64, not {dtype}")


def check_not_nan(values: torch.Tensor, name: str, mask: torch.Tensor | None = None) -> None:
    """Raises for a NaN, except where `mask` is false."""
    n = values.numel()
    if not (n and values.dtype.is_floating_point):
        return
    values = values if mask is None else values.where(mask, 0)
    if not values.is_cpu:
        refuse_to_validate(values)
    elif n <= _FEW_VALUES and values.ndim == 1 and not math.isnan(sum(values.tolist())):
        return
    in_numpy = values.is_cpu and values.dtype in PRIORITY_DTYPES
    if math.isnan((values.numpy() if in_numpy else values).min()):
        raise ValueError(f"{name}{values.isnan().nonzero()[0].tolist()} is NaN, which has no place in an order")


def _keeps_its_digits(decimal: float) -> bool:
    with np.errstate(over="ignore", under="ignore"):
        rounded = np.float32(decimal)
    return float(rounded) == decimal or float(str(rounded)) == decimal


def _where(flags: torch.Tensor, mask: torch.Tensor | None) -> torch.Tensor:
    refuse_to_validate(flags)
    return flags if mask is None else flags & mask


def _warn_of_rounding(given: torch.Tensor, converted: torch.Tensor, mask: torch.Tensor | None) -> None:
    """Warns if a value has moved by 0.5 or more."""
    is_small = given.is_cpu and given.numel() <= _FEW_VALUES
    if is_small and all(abs(value) < _EXACT_BELOW[converted.dtype] for value in given.flatten().tolist()):
        return
    back = converted.to(given.dtype)
    moved = _where((back - given).abs() >= 0.5 if given.is_floating_point() else back != given, mask)
    if moved.any():
        before = given[moved][0].item()
        after = converted[moved][0].item()
        wider = "torch.float64" if given.is_floating_point() else "torch.int64"
        warn(
            f"the priority {before} becomes {after} in {converted.dtype}, so the order may be wrong: use dtype={wider}"
        )


class Converter:
    """Converts the priorities of one container.

    Args:
        dtype: the container's. None stands for float32 that the user did not choose, and so gives one warning when a
            priority first loses digits.
    """

    def __init__(self, dtype: torch.dtype | None) -> None:
        self.dtype = torch.float32 if dtype is None else dtype
        check_dtype(self.dtype, "dtype")
        self.is_default = dtype is None
        self._watches_digits = self.is_default

    def admits(self, number: object, *, is_decimal: bool) -> bool:
        """Whether this is a Python number that needs no further check."""
        is_float = type(number) is float and self.dtype.is_floating_point
        if not (isinstance(number, (int, float)) and (is_float or type(number) is int)):
            return False
        if not abs(number) < _EXACT_BELOW[self.dtype]:
            return False
        if not (is_float and self._watches_digits) or float(np.float32(number)) == number:
            return True
        return is_decimal and _keeps_its_digits(number)

    def convert(
        self, given: torch.Tensor, mask: torch.Tensor | None, *, is_decimal: bool, validate: bool
    ) -> torch.Tensor:
        """Converts priorities to the dtype.

        With `validate`, it checks for overflow and rounding, except where `mask` is false. NaN passes.
        """
        dtype = self.dtype
        if given.dtype is dtype:
            return given
        if given.is_complex() or (given.is_floating_point() and not dtype.is_floating_point and given.numel()):
            raise TypeError(f"priorities are {given.dtype}, which {dtype} cannot hold")
        if given.dtype == torch.uint64:
            given = to_int64(given, "priorities")
        converted = given.to(dtype)
        if not validate:
            return converted
        if dtype == torch.int32 and _where(converted.long() != given.long(), mask).any():
            raise OverflowError("priorities hold a value that does not fit in int32")
        if self.is_default and given.dtype == torch.float64:
            self._warn_of_lost_digits(given, converted, mask, is_decimal=is_decimal)
        elif given.dtype in _ROUNDED_BY.get(dtype, ()):
            _warn_of_rounding(given, converted, mask)
        return converted

    def convert_ordered(
        self, given: torch.Tensor, mask: torch.Tensor | None, *, is_decimal: bool, validate: bool
    ) -> torch.Tensor:
        """Converts as `convert` does, and with `validate` also refuses NaN."""
        if given.dtype is not self.dtype:
            given = self.convert(given, mask, is_decimal=is_decimal, validate=validate)
        if validate:
            check_not_nan(given, "priorities", mask)
        return given

    def _warn_of_lost_digits(
        self, given: torch.Tensor, converted: torch.Tensor, mask: torch.Tensor | None, *, is_decimal: bool
    ) -> None:
        if not self._watches_digits:
            return
        changed = given[_where((converted.double() != given) & ~given.isnan(), mask)]
        for value in changed.unique().tolist() if is_decimal else changed[:1].tolist():
            if not (is_decimal and _keeps_its_digits(value)):
                rounded = torch.tensor(value, dtype=torch.float32, device="cpu").item()
                warn(
                    f"the priority {value} becomes {rounded} in float32, the default, so the order may be wrong: "
                    "pass dtype=torch.float64 to keep its digits, or dtype=torch.float32 to accept the rounding"
                )
                self._watches_digits = False
                return
