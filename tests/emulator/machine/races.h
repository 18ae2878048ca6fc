// Shows ThreadSanitizer each CUDA thread as a thread of its own, ordered by nothing but barriers. As in CUDA, shuffles
// and votes order no memory. Without the sanitizer this is all empty.
#pragma once
#include "machine.h"

#ifdef WATCH_RACES
#include <sanitizer/tsan_interface.h>

#include <algorithm>
#include <cstdlib>

class Races {
 public:
  // The sanitizer tells at most 256 fibers apart, and beyond that misses races in silence. So a launch is replayed
  // twice: with a fiber for each thread (in a large block, for a few lanes of a warp), then with one for each block.
  Races(u32 n_threads, u64 n_blocks)
      : host(__tsan_get_current_fiber()),
        by_block(getenv("FIBER_FOR_EACH_BLOCK")),
        fibers(std::min<u64>(128, by_block ? n_blocks : n_threads)),
        lanes(std::min(32u, 128 / ((n_threads + 31) / 32))) {
    for (void*& fiber : fibers) fiber = __tsan_create_fiber(0);
  }

  void next_block() { block = (block + 1) % fibers.size(); }

  void enter(u32 thread) {
    const u32 number = by_block ? block : thread / 32 * lanes + thread % 32 % lanes;
    __tsan_switch_to_fiber(fibers[number], __tsan_switch_to_fiber_no_sync);
  }

  void leave() { __tsan_switch_to_fiber(host, __tsan_switch_to_fiber_no_sync); }

  void barrier(const std::vector<Thread*>& threads) {
    if (by_block) return;
    void* const token = new char;  // never freed: a reused address would carry an old barrier's ordering
    for (auto operation : {__tsan_release, __tsan_acquire}) {
      for (const Thread* thread : threads) {
        enter(thread->index);
        operation(token);
        leave();
      }
    }
  }

 private:
  void* host;
  const bool by_block;
  std::vector<void*> fibers;
  const u32 lanes;
  u32 block = 0;
};
#else
struct Races {
  Races(u32, u64) {}
  void next_block() {}
  void enter(u32) {}
  void leave() {}
  void barrier(const std::vector<Thread*>&) {}
};
#endif
