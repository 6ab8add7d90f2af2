// Checks each access to global memory: that it is inside an argument, aligned, and ordered after those it conflicts
// with. Every element has a cell that remembers its latest readers and writers.
#pragma once

#include <algorithm>
#include <cstdio>
#include <unordered_map>

#include "costs.h"

struct Access {
  u32 tick, block, epoch, pc : 25, warp : 5, atomic : 1, block_scope : 1;
};  // tick 0: none

struct Cell {
  Access write[2], read[2];
};  // the latest, and the latest by someone else

struct Page {
  u64 shift;
  std::vector<Cell> cells;
  std::vector<u8> touched;
};  // 1 read, 2 written

struct Release {
  u32 tick, epoch, warp;
};

constexpr int PAGE_BITS = 9;

// The state of the launch in progress.
struct Launch {
  const Region* regions;
  int n_regions;
  bool check_races, timed;
  Report* report;
  u64* profile;                                   // the cycles that each block's first warp spent on each instruction
  u64 horizon = 0;                                // when timed: the earliest time at which another block goes on
  std::unordered_map<u64, u64> updates, free_at;  // by address: atomic updates, and when it can next be served
  u32 tick = 0;
  u64 last_progress = 0, page_key = 0;
  Page* page = nullptr;
  int region = 0;
  std::unordered_map<u64, Page> pages;
  std::unordered_map<u32, std::vector<Release>> releases;
};

static thread_local Launch* L;
static thread_local std::vector<u64> touched;  // (lo, hi, written) triples of the last launch

// Whether `a` happens before what `w` does now. Any release pairs with any later acquire.
static bool ordered(const Access& a, const Warp& w) {
  if (!a.tick) return true;
  if (a.block == w.block->id) return a.warp == w.id || a.epoch < w.block->epoch;
  auto found = L->releases.find(a.block);
  if (found == L->releases.end()) return false;
  auto& all = found->second;
  auto r = std::partition_point(all.begin(), all.end(), [&](auto& x) { return x.tick < a.tick; });
  for (; r != all.end() && r->tick <= w.acquired; ++r)
    if (r->warp == a.warp || r->epoch > a.epoch) return true;
  return false;
}

// Whether two accesses are atomic with respect to each other: each one's scope must include the other's thread.
static bool are_atomic_together(const Access& a, const Access& b) {
  return a.atomic && b.atomic && (a.block == b.block || !(a.block_scope || b.block_scope));
}

static void remember(Access* slot, const Access& now) {
  bool same = slot[0].block == now.block && slot[0].warp == now.warp;
  if (slot[0].tick && !same && (!slot[1].tick || slot[0].block != now.block || slot[1].block == now.block))
    slot[1] = slot[0];
  slot[0] = now;
}

[[noreturn]] static void race(const char* now, const char* before, const Access& a, const Warp& w, u64 at) {
  char text[300];
  const Region& r = L->regions[L->region];
  snprintf(text, sizeof text,
           "race on element %lu of {region %d}: program %u warp %u %s what program %u warp %u %s, %s",
           (at - r.lo) >> r.shift, L->region, w.block->id, w.id, now, a.block, (u32)a.warp, before,
           a.block == w.block->id ? "with no tl.debug_barrier() between" : "with nothing to order the two programs");
  throw Fault{text, a.pc};
}

// Checks one lane's access; `stored` holds the new bytes of a write, else null.
static void touch(Warp& w, u64 at, int bytes, const void* stored, bool atomic, bool block_scope) {
  auto inside = [&](int r) { return at >= L->regions[r].lo && at + bytes <= L->regions[r].hi; };
  if (!L->n_regions || !inside(L->region)) {
    int r = 0;
    while (r < L->n_regions && !inside(r))
      r++;
    if (r == L->n_regions)
      throw Fault{std::string(stored ? "write" : "read") + " out of bounds at {address " + std::to_string(at) + "}"};
    L->region = r;
  }
  if (at % bytes) throw Fault{"misaligned access at {address " + std::to_string(at) + "}"};
  if (!L->check_races) return;
  u64 shift = L->regions[L->region].shift, key = (at >> PAGE_BITS) << 8 | L->region;
  if (key != L->page_key) {
    L->page = &L->pages[L->page_key = key];
    if (L->page->cells.empty()) {
      size_t n = 1 << (PAGE_BITS - shift);
      *L->page = {shift, std::vector<Cell>(n), std::vector<u8>(n)};
    }
  }
  Access now{L->tick, w.block->id, w.block->epoch, w.pc, w.id, atomic, block_scope};
  int step = std::min(bytes, 1 << shift);
  for (int b = 0; b < bytes; b += step) {
    u64 i = ((at + b) & ((1 << PAGE_BITS) - 1)) >> shift;
    Cell& c = L->page->cells[i];
    if (!stored) {
      L->page->touched[i] |= 1;
      if (atomic && !block_scope) continue;
      for (auto& a : c.write)
        if (!are_atomic_together(now, a) && !ordered(a, w))
          race("reads", a.atomic ? "changed atomically" : "wrote", a, w, at + b);
      if (!atomic) remember(c.read, now);
      continue;
    }
    L->page->touched[i] |= 2;
    if (!memcmp((u8*)at + b, (const u8*)stored + b, step)) continue;  // writing what is there harms no one
    for (auto& a : c.write)
      if (!are_atomic_together(now, a) && !ordered(a, w)) race("overwrites", "wrote", a, w, at + b);
    for (auto& a : c.read)
      if (!ordered(a, w)) race("overwrites", "read", a, w, at + b);
    remember(c.write, now);
  }
}

// Lists the ranges that the launch read and wrote, for the checks between streams.
static void list_touched() {
  std::vector<u64> keys;
  for (auto& [key, page] : L->pages)
    keys.push_back(key);
  std::sort(keys.begin(), keys.end());
  touched.clear();
  for (u64 bit : {1, 2})
    for (u64 key : keys) {
      Page& page = L->pages[key];
      for (u64 i = 0; i < page.touched.size(); i++) {
        if (!(page.touched[i] & bit)) continue;
        u64 lo = (key >> 8 << PAGE_BITS) + (i << page.shift), hi = lo + (1 << page.shift), n = touched.size();
        if (n && touched[n - 2] == lo && touched[n - 1] == bit - 1 && lo != L->regions[key & 255].lo)
          touched[n - 2] = hi;
        else
          touched.insert(touched.end(), {lo, hi, bit - 1});
      }
    }
}
