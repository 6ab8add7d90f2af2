// Runs warps and blocks: branches that split a warp, barriers, and the clocks of the time model.
#pragma once

#include <random>

#include "races.h"

// Parks the running lanes and resumes those with the lowest pc, so that split lanes meet again.
static void regroup(Warp& w) {
  EACH(l, w.mask)
    w.lane_pc[l] = w.pc;
  u32 all = w.parked | w.mask, free = all & ~w.blocked;
  w.pc = ~0u;
  w.mask = 0;
  EACH(l, free ? free : all)
    w.pc = std::min(w.pc, w.lane_pc[l]);
  EACH(l, all)
    w.mask |= (u32)(w.lane_pc[l] == w.pc) << l;
  w.parked = all & ~w.mask;
  w.blocked &= ~w.mask;
  w.done = !all;
}

// The running lanes whose guard holds.
static u32 guarded_lanes(const Warp& w, const Ins& in) {
  if (in.guard == NO_REG) return w.mask;
  const u64* guard = w.src(in.guard);
  u32 on = 0;
  for (int l = 0; l < 32; l++)
    on |= (u32)(guard[l] & 1) << l;
  return w.mask & (in.negate ? ~on : on);
}

// When the warp and the instruction's operands are ready, and the fence that it may begin with has passed.
static u64 earliest_start(const Warp& w, const Ins& in, u32 m) {
  u64 start = w.clock;
  if (in.guard != NO_REG && in.guard >= 0) start = std::max(start, w.ready[in.guard]);
  for (int i = 0; i < in.ns; i++)
    if (in.s[i] >= 0) start = std::max(start, w.ready[in.s[i]]);
  bool fences = m && in.flags & (RELEASE | FENCE) && !(in.flags & SHARED);
  return start + (fences ? FENCE_WAIT : 0);
}

// Ends the block's turn. Its next is due at the time `until`.
static void yield(Block& b, u64 until) {
  b.time = b.spinning ? std::min(b.time, until) : until;
  b.spinning = true;
}

// Waits for the word of an acquire or a release, which serves one at a time.
static u64 wait_for_word(const Warp& w, const Ins& in, u32 m, u64 start) {
  u64& free_at = L->free_at[w.src(in.s[0])[__builtin_ctz(m)] + in.offset];
  start = std::max(start, free_at);
  free_at = start + ORDERED_SERVICE;
  return start;
}

// Waits for an issue slot. An instruction with no latency stands for no machine instruction, and takes none.
static u64 issue(Warp& w, const Ins& in, u64 start) {
  int n_slots = !in.latency ? 0 : in.flags & WIDE ? 2 : 1;
  if (L->timed && n_slots) start = w.block->multiprocessor->issue.book(start, n_slots * SLOT_ISSUE);
  w.clock = start + n_slots * WARP_ISSUE;
  L->report->instructions += n_slots > 0;
  return start;
}

// Runs an instruction that is no jump, and sets the time of its results. Returns when the port took it.
static u64 execute(Warp& w, const Ins& in, u32 m, u64 start) {
  Multiprocessor& multiprocessor = *w.block->multiprocessor;
  L->report->pc = w.pc;
  w.demand = {in.flow == COLLECTIVE ? PORT_WAVEFRONT : 0};
  in.run(w, in, m);
  if (in.flags & FENCE) multiprocessor.l1.empty();
  if (L->timed && w.demand.port_cycles) {
    u64 served = multiprocessor.port.book(start, w.demand.port_cycles);
    start = std::max(start + 1, served) - 1;
    w.clock = std::max(w.clock + PORT_QUEUE, served) - PORT_QUEUE;
  }
  u64 ready = start + (w.demand.latency ? w.demand.latency : in.latency);
  for (int i = 0; i < in.nd; i++)
    w.ready[in.d[i]] = ready;
  // ptxas shuffles the result of an aggregated add to the lanes at once, so the warp waits for it.
  if (in.flags & AGGREGATED && w.demand.one_sector && in.nd) w.clock = ready + SHUFFLE_LATENCY;
  return start;
}

// Whether the warp has made this atomic access before, with no change to memory since.
static bool polls_in_vain(Warp& w) {
  bool in_vain = w.polled_pc == w.pc && w.polled_at == L->last_progress;
  w.polled_pc = w.pc;
  w.polled_at = L->last_progress;
  return in_vain;
}

// Returns where the running lanes go on. If only some take the branch, those are parked.
static u32 branch(Warp& w, const Ins& in, u32 m) {
  if (m == w.mask) return in.target;
  EACH(l, m)
    w.lane_pc[l] = in.target;
  w.parked |= m;
  w.mask &= ~m;
  return w.pc + 1;
}

static void add_to_profile(const Warp& w, u32 pc, u64 since) {
  if (w.id == 0) L->profile[pc] += w.clock - since;
}

// Runs up to `budget` instructions.
static void run_warp(Warp& w, const Ins* code, int budget) {
  for (; budget && !w.done && !w.at_barrier; budget--) {
    const Ins& in = code[w.pc];
    if (w.parked & ~w.blocked && (in.flow == COLLECTIVE || in.flow == BARRIER)) {
      w.blocked |= w.mask;
      regroup(w);
      continue;
    }
    u32 m = guarded_lanes(w, in), next = w.pc + 1;
    u64 since = w.clock, start = earliest_start(w, in, m);
    bool is_global = m && !(in.flags & SHARED);
    if (L->timed && is_global && in.flags & ATOMIC) {  // these happen in order of time, relaxed and volatile ones too
      if (start > L->horizon) return yield(*w.block, start);
      if (in.flags & (ACQUIRE | RELEASE)) start = wait_for_word(w, in, m, start);
    }
    start = issue(w, in, start);
    if (m) switch (in.flow) {
        case BRANCH:
          next = branch(w, in, m);
          break;
        case BARRIER:
          w.at_barrier = true;
          break;
        case EXIT:
          w.mask &= ~m;
          break;
        default:
          start = execute(w, in, m, start);
          if (is_global && in.flags & ATOMIC && polls_in_vain(w)) {
            if (!w.block->spinning) yield(*w.block, start);
            budget = 1;
          }
      }
    add_to_profile(w, w.pc, since);
    w.pc = next;
    if (w.parked || !w.mask) regroup(w);
  }
}

// Gives each warp one slice, in a rotating order; returns whether the block has finished.
static bool run_block(Block& b, const Ins* code, std::mt19937& random) {
  u32 n = b.warps.size();
  b.spinning = false;
  for (int round = 0; round < 16 && !b.spinning; round++) {
    u32 first = random() % n, running = 0, waiting = 0, acquired = 0;
    u64 clock = 0;
    for (u32 i = 0; i < n; i++) {
      Warp& w = b.warps[(first + i) % n];
      run_warp(w, code, 2000);
      running += !w.done;
      waiting += w.at_barrier;
      clock = std::max(clock, w.clock);
      acquired = std::max(acquired, w.acquired);
    }
    if (!running) {
      L->report->cycles = std::max(L->report->cycles, b.time = clock);
      L->last_progress = L->report->instructions;
      return true;
    }
    if (waiting < running) continue;
    b.epoch++;
    L->report->barriers++;
    for (Warp& w : b.warps) {
      u64 since = w.clock;
      w.at_barrier = false;
      w.clock = clock + barrier_wait(n);
      if (!w.done) add_to_profile(w, w.pc - 1, since);
      w.acquired = acquired;
    }
  }
  return false;
}
