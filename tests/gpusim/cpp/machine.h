// What the engine runs and runs on: decoded instructions, warps of 32 lanes, and blocks of warps.
// A block is what Triton calls a program.
#pragma once

#include <cstdint>
#include <cstring>
#include <string>
#include <type_traits>
#include <vector>

using u8 = uint8_t;
using u16 = uint16_t;
using u32 = uint32_t;
using u64 = uint64_t;
using i8 = int8_t;
using i16 = int16_t;
using i32 = int32_t;
using i64 = int64_t;
#ifdef __aarch64__
using f16 = __fp16;
#else
using f16 = _Float16;
#endif
struct Warp;
struct Ins;
using Handler = void (*)(Warp&, const Ins&, u32 mask);

enum Flow { PLAIN, COLLECTIVE, BRANCH, BARRIER, EXIT };

enum Flag {
  SHARED = 1,
  SIGNED = 2,
  ATOMIC = 4,
  ACQUIRE = 8,
  RELEASE = 16,
  TRANS = 32,
  AGGREGATED = 64,  // a 32-bit add: where all lanes add to one word, ptxas makes one add of them
  WIDE = 128,       // a 64-bit integer operation, which is two machine instructions
  FENCE = 256,
  BLOCK_SCOPE = 512,  // `.cta`: it is atomic, and orders, only among the threads of its own block
};

constexpr i32 NO_REG = INT32_MAX;
constexpr u64 SHARED_WINDOW = 1ull << 60;

// One instruction, mirrored by engine.Ins. A negative register number names a constant.
struct Ins {
  Handler run;
  i64 offset;         // added to an address
  i32 flow;           // a Flow
  i32 guard, negate;  // the predicate register, and whether it is negated
  i32 nd, ns;         // how many destinations and sources there are
  i32 d[8], s[10];    // their registers
  i32 aux;            // a rounding mode or a byte count
  i32 flags;          // a set of Flag
  i32 target;         // of a branch
  i32 latency;        // cycles until the result can be used
};

struct Region {
  u64 lo, hi, shift;
};  // one tensor storage; 1 << shift is its element size

struct Report {  // mirrored by engine.Report
  u64 instructions, sectors_read, sectors_written, atomics, barriers, cycles, busiest_word;
  u64 l2_sectors, dram_sectors, atomic_sectors;
  i64 pc, other_pc;
  char error[400];
};

struct alignas(64) Lanes {
  u64 v[32];
};

struct Fault {
  std::string text;
  i64 other_pc = -1;
};
struct Block;
struct Multiprocessor;

// What the instruction that has just run asked of the memory system.
struct Demand {
  float port_cycles = 0;
  u64 latency = 0;  // of a global access; else 0
  bool one_sector = false;
};

struct Warp {
  Block* block;
  Lanes* regs;
  const Lanes* consts;
  u64* ready;  // the cycle at which each register can be used
  u32 id, pc;
  u32 mask;     // the lanes that run now
  u32 parked;   // the lanes that took another branch, and wait at lane_pc
  u32 blocked;  // those of them that wait at a barrier or a collective
  u32 lane_pc[32];
  u32 acquired;  // the tick of its latest acquire
  u64 clock;
  Demand demand;
  u64 polled_at;
  u32 polled_pc;  // to notice a poll of unchanged memory
  bool at_barrier, done;

  u64* reg(i32 r) { return regs[r].v; }

  const u64* src(i32 r) const { return r < 0 ? consts[~r].v : regs[r].v; }

  void write(i32 r, const u64* t, u32 m) {
    u64* d = reg(r);
    if (m == ~0u)
      memcpy(d, t, sizeof(Lanes));
    else
      for (int l = 0; l < 32; l++)
        d[l] = m >> l & 1 ? t[l] : d[l];
  }
};

struct Block {
  Multiprocessor* multiprocessor;
  u32 id;
  u32 epoch;  // the barriers passed
  bool spinning;
  u64 time;
  std::vector<Warp> warps;
  std::vector<Lanes> regs;
  std::vector<u64> ready;
  std::vector<u8> shared;
};

// Loops `l` over the lanes of the mask `m`.
#define EACH(l, m) for (u32 _m = (m), l; _m && (l = __builtin_ctz(_m), 1); _m &= _m - 1)

// A register holds 64 raw bits. These read them as a T, and write a T.
template <class T>
static inline T get(u64 x) {
  T t;
  memcpy(&t, &x, sizeof t);
  return t;
}

template <class T>
static inline u64 put(T t) {
  if constexpr (std::is_integral_v<T>)
    return (u64)t;
  else {
    u64 x = 0;
    memcpy(&x, &t, sizeof t);
    return x;
  }
}
