// Orbit for C++17: owning handles, allocators, typed calls and delegate fields over orbit.h.
//
//   orbits::area area;
//   auto *levels = area.create<orbits::vector<int>>(1000U, 1, area);
//   orbits::orbit auditor("auditor");
//   auto total = auditor.call_async({area}, [levels] {
//       return std::accumulate(levels->begin(), levels->end(), 0);
//   });
//   levels->clear(); // The call does not see this.
//   assert(total.get() == 1000);
//
// Failures are thrown as orbits::error, and a full area as std::bad_alloc. Under -fno-exceptions
// they abort, as the standard library's do; pass get() to the C functions to handle them instead.
#ifndef ORBIT_HPP
#define ORBIT_HPP

#include "orbit/area.hpp"
#include "orbit/call.hpp"

#endif
