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

// Runs up to `budget` instructions, each of which takes `issue` cycles to issue.
static void run_warp(Warp& w, const Ins* code, int budget, u64 issue) {
  for (; budget && !w.done && !w.at_barrier; budget--) {
    const Ins& in = code[w.pc];
    if (w.parked & ~w.blocked && (in.flow == COLLECTIVE || in.flow == BARRIER)) {
      w.blocked |= w.mask;
      regroup(w);
      continue;
    }
    u32 m = w.mask;
    u64 start = w.clock;
    if (in.guard != NO_REG) {
      const u64* g = w.src(in.guard);
      u32 on = 0;
      for (int l = 0; l < 32; l++)
        on |= (u32)(g[l] & 1) << l;
      m &= in.negate ? ~on : on;
      if (in.guard >= 0) start = std::max(start, w.ready[in.guard]);
    }
    for (int i = 0; i < in.ns; i++)
      if (in.s[i] >= 0) start = std::max(start, w.ready[in.s[i]]);
    if (L->timed && m && in.flags & (ACQUIRE | RELEASE) && !(in.flags & SHARED)) {  // these happen in order of time
      if (start > L->horizon) {
        w.block->time = w.block->spinning ? std::min(w.block->time, start) : start;
        w.block->spinning = true;
        return;
      }
      u64& free_at = L->free_at[w.src(in.s[0])[__builtin_ctz(m)] + in.offset];
      start = std::max(start, free_at);
      free_at = start + SERVICE;
    }
    w.clock = start + (in.latency ? issue : 0);
    L->report->instructions += in.latency > 0;
    u32 next = w.pc + 1;
    if (m) switch (in.flow) {
        case BRANCH:
          if (m == w.mask) {
            next = in.target;
            break;
          }
          EACH(l, m)
            w.lane_pc[l] = in.target;
          w.parked |= m;
          w.mask &= ~m;
          break;
        case BARRIER:
          w.at_barrier = true;
          break;
        case EXIT:
          w.mask &= ~m;
          break;
        default:
          L->report->pc = w.pc;
          in.run(w, in, m);
          for (int i = 0; i < in.nd; i++)
            w.ready[in.d[i]] = start + in.latency;
          if (in.flags & ATOMIC && !(in.flags & SHARED)) {  // polling unchanged memory: let others run
            if (w.polled_pc == w.pc && w.polled_at == L->last_progress) {
              if (!w.block->spinning) w.block->time = start;
              w.block->spinning = true;
              budget = 1;
            }
            w.polled_pc = w.pc;
            w.polled_at = L->last_progress;
          }
      }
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
      run_warp(w, code, 2000, std::max(2u, n / 2));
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
      w.at_barrier = false;
      w.clock = clock + 20;
      w.acquired = acquired;
    }
  }
  return false;
}
