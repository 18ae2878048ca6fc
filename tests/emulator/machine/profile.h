// Counts what a warp would issue. Lanes run one at a time here, so a warp-wide instruction is rebuilt as every lane's
// n-th visit to one instruction since the warp last met.
#pragma once
#include <algorithm>
#include <map>
#include <set>
#include <unordered_set>

#include "machine.h"

class Profile {
 public:
  Profile(Counters& counters, u32 n_threads) : counters(counters), visits(n_threads), warps((n_threads + 31) / 32) {}

  void next_block() { issued.assign(warps.size(), 0); }

  void visit(const Thread& thread, const Instruction& in) {
    if (in.element) return;  // part of the vector access that has just been counted
    current = &warps[thread.index / 32][{thread.pc, visits[thread.index][thread.pc]++}];
    counters.lane_instructions++;
  }

  void access(const Instruction& in, u64 address) {
    if (in.op == ATOMIC) (in.space == SHARED ? counters.shared_atomics : counters.global_atomics)++;
    if (in.space != GLOBAL && in.space != GENERIC) return;
    (in.op == LOAD ? current->loaded : current->stored).insert(address / 32);
    counters.distinct_sectors += touched.insert(address / 32).second;
  }

  void meet(u32 warp) {
    for (const auto& [visit, issue] : warps[warp]) {
      counters.warp_instructions++;
      counters.load_sectors += issue.loaded.size();
      counters.store_sectors += issue.stored.size();
    }
    counters.busiest_warp = std::max(counters.busiest_warp, issued[warp] += warps[warp].size());
    warps[warp].clear();
    for (u32 index = warp * 32; index < warp * 32 + 32 && index < visits.size(); ++index) visits[index].clear();
  }

 private:
  struct Issue {
    std::set<u64> loaded, stored;
  };

  Counters& counters;
  std::vector<std::map<u32, u32>> visits;
  std::vector<std::map<std::pair<u32, u32>, Issue>> warps;
  std::vector<u64> issued;
  std::unordered_set<u64> touched;
  Issue* current = nullptr;
};
