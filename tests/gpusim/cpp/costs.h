// What the shared parts of an A100 cost: a multiprocessor's issue slots, its port to memory and its L1 cache, and the
// device's L2 cache. Times are in cycles. bench/modelled/calibration.py sets them beside published measurements.
#pragma once

#include <algorithm>
#include <array>
#include <unordered_map>

#include "machine.h"

constexpr int MULTIPROCESSORS = 108;
constexpr int SECTOR_BITS = 5;

// Until the result of a global access can be used.
constexpr u64 L1_LATENCY = 33, L2_LATENCY = 280, ATOMIC_LATENCY = 350, DRAM_LATENCY = 550;

constexpr u64 FENCE_WAIT = 600;     // before a release or a fence
constexpr u64 ATOMIC_SERVICE = 2;   // for which one word is busy with a relaxed update
constexpr u64 ORDERED_SERVICE = 4;  // and with an acquire or a release
constexpr u64 SHUFFLE_LATENCY = 25;

// A warp issues every other cycle at best, and a multiprocessor twice a cycle.
constexpr u64 WARP_ISSUE = 2;
constexpr float SLOT_ISSUE = 0.5;

// For which the port is busy. A warp runs on until the port's queue is full.
constexpr float PORT_SECTOR = 1.125, PORT_L1_SECTOR = 0.25, PORT_WAVEFRONT = 1, PORT_REPEATED_WORD = 2;
constexpr u64 PORT_QUEUE = 64;

// A barrier takes 21 + 2 * warps cycles, which includes the time to issue it in each warp.
static u64 barrier_wait(u32 n_warps) { return 21 + 2 * n_warps - std::max(2u, n_warps / 2); }

// A unit that serves one thing at a time. Warps are not run in order of time, so it keeps a diary.
class Unit {
  static constexpr u64 PERIOD = 16;
  struct Period {
    float booked;  // its cycles
    u32 n_full;    // if it is full: how many periods from it on are known to be
  };
  std::vector<Period> diary;

  u64 first_with_room(u64 from) {
    u64 period = from;
    while (period < diary.size() && diary[period].n_full)
      period += diary[period].n_full;
    if (period >= diary.size()) diary.resize(2 * period + 64);
    diary[from].n_full = period - from;
    return period;
  }

 public:
  void clear() { diary = std::vector<Period>(); }

  // Books the first free `cycles` from the time `at` on. Returns when they end.
  u64 book(u64 at, float cycles) {
    while (true) {
      u64 number = first_with_room(at / PERIOD);
      Period& period = diary[number];
      float taken = std::min(PERIOD - period.booked, cycles);
      period.booked += taken;
      period.n_full = period.booked >= PERIOD;
      cycles -= taken;
      if (cycles <= 0) return std::max(at, PERIOD * number + (u64)period.booked);
    }
  }
};

// Both caches hold a sector until their capacity of others has been filled since its last use.
class L1Cache {
  static constexpr u64 CAPACITY = 128 << 10 >> SECTOR_BITS;
  static constexpr int TABLE_BITS = 14;
  struct Line {
    u64 sector, used_at;
  };
  Line lines[1 << TABLE_BITS] = {};
  u64 n_fills = 0, emptied_at = 0;

  Line& line_of(u64 sector) { return lines[sector * 0x9E3779B97F4A7C15 >> (64 - TABLE_BITS)]; }

 public:
  void empty() { emptied_at = n_fills++; }

  void drop(u64 sector) {
    if (Line& line = line_of(sector); line.sector == sector) line.sector = 0;
  }

  // Returns whether the sector was there.
  bool fetch(u64 sector) {
    Line& line = line_of(sector);
    bool hit = line.sector == sector && line.used_at > emptied_at && n_fills - line.used_at < CAPACITY;
    n_fills += !hit;
    line = {sector, n_fills};
    return hit;
  }
};

class L2Cache {
  static constexpr u64 CAPACITY = 32 << 20 >> SECTOR_BITS, PAGE = 128;
  std::unordered_map<u64, std::array<u64, PAGE>> used_at;
  u64 n_fills = CAPACITY;

 public:
  void empty() {
    used_at.clear();
    n_fills = CAPACITY;
  }

  // Returns whether the sector was there.
  bool fetch(u64 sector) {
    u64& latest = used_at[sector / PAGE][sector % PAGE];
    bool hit = n_fills - latest < CAPACITY;
    n_fills += !hit;
    latest = n_fills;
    return hit;
  }
};

struct Multiprocessor {
  Unit issue, port;
  L1Cache l1;

  void begin_launch() {
    issue.clear();
    port.clear();
    l1.empty();
  }
};

static Multiprocessor multiprocessors[MULTIPROCESSORS];
static L2Cache l2;

// The distinct words that one instruction asks of each bank of shared memory.
class Banks {
  static constexpr u32 N_BANKS = 32, MOST_WORDS = 32;
  u32 words[N_BANKS][MOST_WORDS];
  u8 n_words[N_BANKS] = {};

 public:
  void ask(u32 word) {
    u32* asked = words[word % N_BANKS];
    u8& n = n_words[word % N_BANKS];
    if (n < MOST_WORDS && std::find(asked, asked + n, word) == asked + n) asked[n++] = word;
  }

  int count_wavefronts() const { return *std::max_element(n_words, n_words + N_BANKS); }
};
