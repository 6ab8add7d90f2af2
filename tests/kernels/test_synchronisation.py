"""The list of polls and releases is complete, and its check can fail. `test_compile_ahead.py` runs that check."""

import ast
import collections

import pytest

import synchronisation


def test_every_poll_and_release_is_listed():
    found = collections.defaultdict(list)
    for function, kind, _ in synchronisation.find_sites():
        found[function].append(kind)
    assert found == synchronisation.LISTED


@pytest.mark.parametrize(
    "call, kind",
    [
        ("tl.load(p, volatile=True)", "volatile, which AMD drops"),
        ("tl.atomic_max(p, 1)", "acq_rel"),
        ("tl.atomic_add(p, 0, sem='relaxed')", "relaxed poll"),
        ("tl.atomic_add(p, 1, sem='relaxed', scope='cta')", "relaxed cta"),
        ("tl.atomic_add(p, 1, sem='relaxed')", None),
    ],
)
def test_a_new_one_is_found(call, kind):
    assert synchronisation.describe_call(ast.parse(call, mode="eval").body) == kind


@pytest.mark.parametrize(
    "assembly, lost",
    [
        ("s_waitcnt vmcnt(0); buffer_wbl2 sc1; s_waitcnt vmcnt(0); s_barrier", []),
        ("s_waitcnt vmcnt(0); s_barrier", ["release"]),
        ("s_waitcnt vmcnt(0); s_barrier; buffer_wbl2 sc1", ["release"]),
        ("s_waitcnt vmcnt(0); buffer_wbl2 sc1; s_barrier", ["release"]),
        ("s_waitcnt vmcnt(0); buffer_wbl2 sc1; s_waitcnt vmcnt(0); global_store_dword; s_barrier", ["release"]),
    ],
)
def test_an_incomplete_release_on_amd_is_found(assembly, lost):
    asm = {"ttgir": "tt.atomic_rmw add, release, gpu, %p, %one", "amdgcn": assembly.replace("; ", "\n")}
    assert synchronisation.list_lost(asm) == lost


@pytest.mark.parametrize(
    "language, load, is_lost",
    [
        ("amdgcn", "global_load_dword v1, v[2:3], off sc0 sc1", False),
        ("amdgcn", "global_load_dword v1, v[2:3], off", True),
        ("amdgcn", "v_mov_b32 v1, v2", True),
        ("amdgcn", "s_load_dword s2, s[0:1], 0x8", True),
        ("amdgcn", "s_load_dword s2, s[0:1], 0x8\nglobal_load_dword v1, v2 sc0 sc1", False),
        ("amdgcn", "s_load_dword s2, s[4:5], 0x8\nglobal_load_dword v1, v2 sc0 sc1", True),
        ("amdgcn", "s_mov_b32 s0, s4\ns_load_dword s2, s[0:1], 0x8\nglobal_load_dword v1, v2 sc0 sc1", True),
        ("ptx", "ld.volatile.global.b32 %r1, [%rd1]", False),
        ("ptx", "ld.global.b32 %r1, [%rd1]", True),
    ],
)
def test_a_load_that_may_hit_a_cache_is_found(language, load, is_lost):
    place = next(place for function, _, place in synchronisation.find_sites() if function == "compact._read")
    name, line, _ = place.split(":")
    asm = {"ttgir": f'loc("{name}":{line}:1)', language: f"\t.loc\t1 ; {place}1\n{load}"}
    assert synchronisation.list_lost(asm) == [f"volatile at {place}"] * is_lost
