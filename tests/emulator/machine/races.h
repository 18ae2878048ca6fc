// Shows ThreadSanitizer each CUDA thread as a thread of its own, ordered by nothing but barriers. As in CUDA, shuffles
// and votes order no memory. Without the sanitizer this is all empty.
#pragma once
#include "machine.h"

#ifdef WATCH_RACES
#include <sanitizer/tsan_interface.h>

class Races {
 public:
  // Two sets of fibers take turns, so that races between one block and the next show as well.
  explicit Races(u32 n_threads) : host(__tsan_get_current_fiber()), fibers(2 * n_threads) {
    for (void*& fiber : fibers) fiber = __tsan_create_fiber(0);
  }

  void next_block() { bank = fibers.size() / 2 - bank; }
  void enter(u32 thread) { __tsan_switch_to_fiber(fibers[bank + thread], __tsan_switch_to_fiber_no_sync); }
  void leave() { __tsan_switch_to_fiber(host, __tsan_switch_to_fiber_no_sync); }

  void barrier(const std::vector<Thread*>& threads) {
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
  std::vector<void*> fibers;
  size_t bank = 0;
};
#else
struct Races {
  explicit Races(u32) {}
  void next_block() {}
  void enter(u32) {}
  void leave() {}
  void barrier(const std::vector<Thread*>&) {}
};
#endif
