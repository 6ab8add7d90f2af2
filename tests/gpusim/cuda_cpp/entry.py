"""One kernel of nvcc's PTX, rewritten without what Triton never emits: struct parameters, static shared memory, and a
few instructions.
"""

import re
from typing import NamedTuple

from ..program import Program

_ALIGNMENT = 16
_RESERVED_BYTES = _ALIGNMENT  # of shared memory, whose first word serves `_BLOCK_OR`
_LANE_MASKS = """
    shl.b32 %lanemask_eq, 1, %laneid;
    sub.u32 %lanemask_lt, %lanemask_eq, 1;
    or.b32 %lanemask_le, %lanemask_lt, %lanemask_eq;
    not.b32 %lanemask_ge, %lanemask_lt;
    not.b32 %lanemask_gt, %lanemask_le;
"""
_BLOCK_OR = r"""
    st.shared.u32 [0], 0; bar.sync 0;
    @\2 st.shared.u32 [0], 1; bar.sync 0;
    ld.shared.u32 %any, [0]; setp.ne.u32 \1, %any, 0; bar.sync 0;
"""
_REPLACEMENTS = {
    r"bmsk\.clamp\.b32\s+(\S+),\s*(\S+),\s*(\S+);": r"bfi.b32 \1, -1, 0, \2, \3;",
    r"bar\.red\.or\.pred\s+(\S+), 0, (\S+);": _BLOCK_OR,
    r"\n\}": "\n }",  # the decoder takes a brace in the first column for the end of the kernel
}
_STATIC_SHARED = r"^\s*\.shared (?:\.align (\d+) )?\.[a-z](\d+) ([^\s;\[]+)(?:\[(\d+)\])?;"
_DYNAMIC_SHARED = r"\.extern \.shared [^;]*?(\S+)\[\];"
_PARAMETER_LOAD = r"ld\.param(?:\.v\d)?\.(\w+)\s+([^;\[]+),\s*\[\w+_param_(\d+)(?:\+(\d+))?\];"


class Field(NamedTuple):
    """A part of an original parameter that the kernel loads. Each becomes a parameter of its own."""

    parameter: int
    offset: int
    n_bytes: int


class Entry(NamedTuple):
    program: Program
    fields: list[Field]
    static_shared_bytes: int


def _find_body(ptx: str, name: str) -> str:
    last_instruction = r"\n\s*(?:ret|exit|bra.uni \S+);"
    return re.search(rf"\.entry {re.escape(name)}\([^)]*\)[^{{]*\{{(.*?{last_instruction})\s*\n\}}", ptx, re.S)[1]


def _place_shared(ptx: str, body: str) -> tuple[str, int]:
    """Replaces each variable in shared memory by its address. Returns the body, and where dynamic memory begins."""
    end = _RESERVED_BYTES
    for alignment, bits, variable, length in re.findall(_STATIC_SHARED, ptx, re.M):
        if variable in body:
            end += -end % int(alignment or _ALIGNMENT)
            body = body.replace(variable, str(end))
            end += int(length or 1) * int(bits) // 8
    end += -end % _ALIGNMENT
    for variable in re.findall(_DYNAMIC_SHARED, ptx):
        body = re.sub(rf"\b{variable}\b", str(end), body)
    return body, end


def _split_parameters(body: str) -> tuple[str, dict[Field, str]]:
    """Returns the body, and the new parameter of each field."""
    names: dict[Field, str] = {}

    def load_fields(load: re.Match[str]) -> str:
        kind, registers, parameter, offset = load.groups()
        n_bytes = int(kind[1:]) // 8
        loads = []
        for i, register in enumerate(re.findall(r"%\w+", registers)):
            field = Field(int(parameter), int(offset or 0) + i * n_bytes, n_bytes)
            loads.append(f"ld.param.{kind} {register}, [{names.setdefault(field, f'field{len(names)}')}];")
        return "".join(loads)

    for register, parameter in re.findall(r"mov\.[bu]64\s+(%\w+), (\w+_param_\d+);", body):
        body = re.sub(rf"(ld\.param[^;\[]*\[){register}\b", rf"\1{parameter}", body)
    return re.sub(_PARAMETER_LOAD, load_fields, body), names


def load_entry(ptx: str, name: str, n_registers: int) -> Entry:
    """`ptx` must have no comments."""
    body, shared_bytes = _place_shared(ptx, _find_body(ptx, name))
    body, names = _split_parameters(body)
    for pattern, replacement in _REPLACEMENTS.items():
        body = re.sub(pattern, replacement, body)
    if "%lanemask" in body:
        body = _LANE_MASKS + body
    parameters = ", ".join(f".param .u64 {name}" for name in names.values())
    return Entry(Program(f".entry kernel({parameters})\n{{{body}\n}}", n_registers), list(names), shared_bytes)
