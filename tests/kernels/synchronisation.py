"""Every poll, acquire and release in the GPU kernels, and whether a target's assembly has kept each."""

import ast
import functools
import re
from pathlib import Path

KERNELS = Path(__file__).parents[2] / "kernels/torchpq_kernels/gpu"
# What each function does. A "poll" is an atomic addition of zero, and "volatile" a call of `load_volatile`.
LISTED = {
    "active_tiles._relax": ["volatile"] * 3,
    "capturable._plan": ["volatile"] * 3,
    "compact._read": ["volatile"] * 2,
    "dense_dijkstra._settle": ["volatile"],
    "near_far._relax_near": ["volatile"],
    "near_far_single_block._relax_tile": ["volatile"],
    "phases._wait": ["acquire poll"],
    "phases.advance": ["acq_rel"],
    "work_queue.add_activations": ["acq_rel"],
    "work_queue.begin_visit": ["acquire poll"],
    "work_queue.wait_for_entry": ["relaxed poll"],
}
# For each kind of atomic: its form in Triton's IR, in PTX, and in AMD's assembly, where a release is a sequence.
_ATOMICS = {
    "poll": (r"atomic_rmw add, \w+, gpu, %\w+, %c0_i", r"ld\.global\.gpu\.", r"_load_\w+ (?!.*sc0).*sc1"),
    "acquire": (r"atomic_\w+ .*(acquire|acq_rel), gpu", r"\.gpu\.(acquire|acq_rel)", r"buffer_inv sc1"),
    "release": (r"atomic_\w+ .*(release|acq_rel), gpu", r"\.gpu\.(release|acq_rel)", None),
}
_AMD_EVENTS = {"s": r"(global|buffer|flat)_store", "w": r"s_waitcnt.*vmcnt\(0\)", "c": "buffer_wbl2", "b": "s_barrier"}


def describe_call(call):
    """What a call does to memory that other programs are changing, or None."""
    name = ast.unparse(call.func)
    options = {keyword.arg: ast.unparse(keyword.value).strip("'") for keyword in call.keywords}
    if name == "load_volatile":
        return "volatile"
    if "volatile" in options and "cache_modifier" not in options:
        return "volatile, which AMD drops"
    if not re.fullmatch(r"tl\.atomic_\w+", name):
        return None
    words = [options.get("sem", "acq_rel"), *([options["scope"]] if "scope" in options else [])]
    words += ["poll"] if name == "tl.atomic_add" and ast.unparse(call.args[1]) == "0" else []
    return None if words == ["relaxed"] else " ".join(words)


@functools.cache
def find_sites():
    """The function, the kind, and the file and line of each in the sources."""
    return [
        (f"{path.stem}.{function.name}", kind, f"{path.name}:{call.lineno}:")
        for path in sorted(KERNELS.rglob("*.py"))
        for function in ast.parse(path.read_text()).body
        if isinstance(function, ast.FunctionDef)
        for call in ast.walk(function)
        if isinstance(call, ast.Call) and (kind := describe_call(call))
    ]


def _list_sites_in(ir):
    places = {f"{name}:{line}:" for name, line in re.findall(r'(\w+\.py)":(\d+):', ir)}
    return [site for site in find_sites() if site[2] in places]


def list_functions_in(asm):
    return sorted({function for function, _, _ in _list_sites_in(asm["ttgir"])})


def count_amd_releases(assembly):
    """The places where each wave waits for its stores, writes the L2 cache back, waits again, and meets the others."""
    events = (event for line in assembly.splitlines() for event, form in _AMD_EVENTS.items() if re.search(form, line))
    return len(re.findall("wcw+b", "".join(events)))


def _drop_argument_loads(assembly):
    """On AMD, s[0:1] points at the kernel's arguments until it is first written. Their loads may stand at any line."""
    written = re.search(r"^\s*\w+ (s[01]|s\[[01]:\d+\]),", assembly, flags=re.MULTILINE)
    end = written.start() if written else len(assembly)
    return re.sub(r"s_load_\w+ \S+, s\[0:1\],.*", "", assembly[:end]) + assembly[end:]


def _list_loads_at(place, assembly):
    """The loads from global memory that come from this line of the sources."""
    blocks = [block for block in assembly.split("\t.loc\t") if f" {place}" in block.partition("\n")[0]]
    return re.findall(r"(?:ld\.(?:volatile\.)?global|(?:global|buffer|flat|s)_load).*", "".join(blocks))


def list_lost(asm):
    """What the IR of a compiled kernel asks for, and its assembly lacks."""
    is_amd = "amdgcn" in asm
    assembly = asm["amdgcn" if is_amd else "ptx"]
    lost = []
    for kind, (in_ir, in_ptx, on_amd) in _ATOMICS.items():
        form = on_amd if is_amd else in_ptx
        n_kept = count_amd_releases(assembly) if form is None else len(re.findall(form, assembly))
        if n_kept < len(re.findall(in_ir, asm["ttgir"])):
            lost.append(kind)
    assembly = _drop_argument_loads(assembly)
    for _, kind, place in _list_sites_in(asm["ttgir"]):
        loads = _list_loads_at(place, assembly)
        if kind == "volatile" and not (loads and all(re.search(r"ld\.volatile|sc0 sc1", load) for load in loads)):
            lost.append(f"volatile at {place}")
    return lost
