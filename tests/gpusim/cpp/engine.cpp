// Runs decoded PTX on the CPU, a warp of 32 lanes at a time, and checks every global access.
// These are the entry points that engine.py calls. README.md says what is modelled and what is not.

#include <memory>
#include <queue>

#include "instructions.h"
#include "scheduler.h"

extern "C" Handler find_handler(const char* name) {
  if (handlers.empty()) define_all();
  auto found = handlers.find(name);
  return found == handlers.end() ? nullptr : found->second;
}

extern "C" u64 touched_ranges(const u64** out) {
  *out = touched.data();
  return touched.size() / 3;
}

extern "C" void empty_l2() { l2.empty(); }

// engine.py mirrors this, and describes the fields.
struct Mode {
  u64 patience;
  int resident;
  u32 seed;
  bool check_races, timed, in_order;
};

// Registers 0-5 hold tid.x, laneid, warpid and ctaid.xyz.
extern "C" int launch(const Ins* code, int n_regs, const u64* constants, int n_constants, const u32* grid, int n_warps,
                      int shared_bytes, const Region* regions, int n_regions, Mode mode, Report* report, u64* profile) {
  auto [patience, resident, seed, check_races, timed, in_order] = mode;
  Launch state{regions, n_regions, check_races, timed, report, profile};
  L = &state;
  std::vector<Lanes> consts(n_constants);
  for (int i = 0; i < n_constants; i++)
    std::fill_n(consts[i].v, 32, constants[i]);
  std::vector<u32> order((u64)grid[0] * grid[1] * grid[2]);
  for (u32 i = 0; i < order.size(); i++)
    order[i] = order.size() - 1 - i;
  std::mt19937 random(seed);
  if (!in_order) std::shuffle(order.begin(), order.end(), random);
  auto start_next = [&](Block& b) {
    b.id = order.back();
    b.epoch = 0;
    order.pop_back();
    b.regs.resize((size_t)n_regs * n_warps);
    b.ready.assign((size_t)n_regs * n_warps, 0);
    b.shared.assign(shared_bytes, 0xA5);
    b.warps.assign(n_warps, Warp{});
    for (int i = 0; i < n_warps; i++) {
      Warp& w = b.warps[i];
      w.block = &b;
      w.regs = &b.regs[(size_t)i * n_regs];
      w.ready = &b.ready[(size_t)i * n_regs];
      w.consts = consts.data();
      w.id = i;
      w.mask = ~0u;
      w.clock = b.time;
      for (u32 l = 0; l < 32; l++) {
        u32 special[] = {i * 32u + l, l, (u32)i, b.id % grid[0], b.id / grid[0] % grid[1], b.id / grid[0] / grid[1]};
        for (int r = 0; r < 6; r++)
          w.reg(r)[l] = special[r];
      }
    }
  };
  try {
    std::vector<std::unique_ptr<Block>> live;
    if (timed)
      for (Multiprocessor& multiprocessor : multiprocessors)
        multiprocessor.begin_launch();
    for (int i = 0; i < resident && !order.empty(); i++)
      start_next(*live.emplace_back(new Block{&multiprocessors[i % MULTIPROCESSORS]}));
    // The block with the lowest rank runs next: its time when timed, else a random number.
    using Turn = std::pair<u64, Block*>;
    std::priority_queue<Turn, std::vector<Turn>, std::greater<Turn>> turns;
    for (auto& b : live)
      turns.push({timed ? 0 : random() % 1024, b.get()});
    while (!turns.empty()) {
      auto [rank, b] = turns.top();
      turns.pop();
      state.horizon = turns.empty() ? ~0ull : turns.top().first;
      bool finished = run_block(*b, code, random);
      if (!finished || !order.empty()) {
        if (finished) start_next(*b);
        turns.push({timed ? b->time : rank + 1 + (random() % 1024 >> random() % 10), b});
      }
      if (report->instructions - state.last_progress > patience)
        throw Fault{"no progress: an endless loop, or a wait for a program that is not running"};
    }
  } catch (const Fault& fault) {
    snprintf(report->error, sizeof report->error, "%s", fault.text.c_str());
    report->other_pc = fault.other_pc;
    return 1;
  }
  list_touched();
  return 0;
}
