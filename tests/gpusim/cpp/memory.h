// Loads, stores and atomics, on global and on shared memory.
#pragma once

#include "races.h"

// One warp-wide memory instruction: resolves each lane's address and counts distinct 32-byte sectors.
struct Memory {
  Warp& w;
  const Ins& in;
  u64& counter;
  u64 seen[32];
  int n = 0;
  Banks banks;
  bool writes = false;
  int n_repeats = 0;  // the lanes of an atomic that wait for an earlier lane's word

  Memory(Warp& w, const Ins& in, u64& counter) : w(w), in(in), counter(counter) { L->tick++; }

  ~Memory() {
    counter += n;
    if (L->timed) charge();
    if (n && in.flags & RELEASE) L->releases[w.block->id].push_back({L->tick, w.block->epoch, w.id});
  }

  // Takes the sectors through the caches. Atomic and volatile accesses bypass L1, and stores write through it.
  void charge() {
    L1Cache& l1 = w.block->multiprocessor->l1;
    bool bypasses = in.flags & ATOMIC;
    w.demand = {PORT_WAVEFRONT * banks.count_wavefronts() + PORT_REPEATED_WORD * n_repeats, 0, n == 1};
    for (int i = 0; i < n; i++) {
      if (bypasses) l1.drop(seen[i]);
      bool in_l1 = !bypasses && l1.fetch(seen[i]) && !writes;
      bool in_dram = !in_l1 && !l2.fetch(seen[i]);
      u64 latency = in_l1 ? L1_LATENCY : in_dram ? DRAM_LATENCY : bypasses ? ATOMIC_LATENCY : L2_LATENCY;
      w.demand.port_cycles += in_l1 ? PORT_L1_SECTOR : PORT_SECTOR;
      w.demand.latency = std::max(w.demand.latency, latency);
      L->report->l2_sectors += !in_l1;
      L->report->dram_sectors += in_dram;
      L->report->atomic_sectors += bypasses && writes;
    }
    if (n && in.flags & ACQUIRE) l1.empty();
  }

  // Counts a lane's atomic update of global memory against its word, and against the port if it repeats a word.
  void charge_update(u32 lane, u32 mask) {
    u64 word = address(lane);
    L->report->busiest_word = std::max(L->report->busiest_word, L->updates[word] += ATOMIC_SERVICE);
    if (in.flags & AGGREGATED) return;
    bool repeats = false;
    EACH(earlier, mask & ((1u << lane) - 1))
      repeats |= address(earlier) == word;
    n_repeats += repeats;
  }

  u8* shared(u32 at, int bytes) {
    if (L->timed)
      for (u32 word = at / 4; word <= (at + bytes - 1) / 4; word++)
        banks.ask(word);
    if ((u64)at + bytes > w.block->shared.size() || at % bytes) throw Fault{"bad shared-memory address"};
    return &w.block->shared[at];
  }

  u64 address(int lane) { return w.src(in.s[0])[lane] + in.offset; }

  bool is_shared(u64 at) { return in.flags & SHARED || at >> 60 == 1; }

  u8* at(int lane, int bytes, const void* stored) {
    u64 a = address(lane);
    if (is_shared(a)) return shared(a, bytes);
    writes |= stored != nullptr;
    if (in.flags & ACQUIRE) w.acquired = L->tick;
    touch(w, a, bytes, stored, in.flags & ATOMIC, in.flags & BLOCK_SCOPE);
    u64 sector = a >> SECTOR_BITS;
    if (!(n && seen[n - 1] == sector) && std::find(seen, seen + n, sector) == seen + n) seen[n++] = sector;
    if (stored && memcmp((u8*)a, stored, bytes)) L->last_progress = L->report->instructions;
    return (u8*)a;
  }
};

template <class T>
static void load(Warp& w, const Ins& in, u32 m) {
  Memory mem(w, in, L->report->sectors_read);
  EACH(l, m) {
    const T* p = (T*)mem.at(l, sizeof(T) * in.nd, nullptr);
    for (int i = 0; i < in.nd; i++)
      w.reg(in.d[i])[l] = in.flags & SIGNED ? (u64)(std::make_signed_t<T>)p[i] : p[i];
  }
}

template <class T>
static void store(Warp& w, const Ins& in, u32 m) {
  Memory mem(w, in, L->report->sectors_written);
  EACH(l, m) {
    T v[8];
    int n = in.ns - 1;
    for (int i = 0; i < n; i++)
      v[i] = w.src(in.s[i + 1])[l];
    memcpy(mem.at(l, sizeof(T) * n, v), v, sizeof(T) * n);
  }
}

template <class T, class F>
static void atomic(Warp& w, const Ins& in, u32 m, F f) {
  Memory mem(w, in, L->report->sectors_written);
  EACH(l, m) {
    T old = *(T*)mem.at(l, sizeof(T), nullptr);
    T now = f(old, get<T>(w.src(in.s[1])[l]), get<T>(w.src(in.s[in.ns - 1])[l]));
    *(T*)mem.at(l, sizeof(T), &now) = now;
    if (in.nd) w.reg(in.d[0])[l] = put(old);
    if (mem.is_shared(mem.address(l))) continue;
    L->report->atomics++;
    if (L->timed) mem.charge_update(l, m);
  }
}

static void load_matrix(Warp& w, const Ins& in, u32 m) {
  u64 unused = 0;
  Memory mem(w, in, unused);
  Lanes out[4];
  for (int k = 0; k < in.nd; k++) {
    auto cell = [&](int row, int col) { return (u64)((u16*)mem.shared(mem.address(8 * k + row), 16))[col]; };
    for (int l = 0; l < 32; l++) {
      int r = l / 4, c = l % 4 * 2;
      out[k].v[l] = in.flags & TRANS ? cell(c, r) | cell(c + 1, r) << 16 : cell(r, c) | cell(r, c + 1) << 16;
    }
  }
  for (int k = 0; k < in.nd; k++)
    w.write(in.d[k], out[k].v, m);
}

static void copy_async(Warp& w, const Ins& in, u32 m) {  // sources: global, shared, bytes to read
  Memory mem(w, in, L->report->sectors_read);
  EACH(l, m) {
    u8* to = mem.shared(w.src(in.s[1])[l] + in.target, in.aux);
    u32 bytes = w.src(in.s[2])[l];
    memset(to, 0, in.aux);
    if (bytes) memcpy(to, mem.at(l, bytes, nullptr), bytes);
  }
}
