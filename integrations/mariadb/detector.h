// The task: finds the cycles among InnoDB's lock waits, and chooses a victim in each.
#ifndef DETECTOR_H
#define DETECTOR_H

#include <cstdint>
#include <orbit.hpp>
#include <vector>

// One that holds or wants a lock.
struct Transaction {
    uint64_t id;     // 0 for all that have only read
    uint64_t weight; // roughly the cost of rolling it back
    uint64_t query;  // the id of its waiting statement, or 0
};

struct Wait {
    uint64_t waiter, holder; // transaction ids
};

// What the area holds.
struct Locks {
    explicit Locks(orbits::area &area) : transactions(area), waits(area) {}
    orbits::vector<Transaction> transactions;
    orbits::vector<Wait> waits;
};

// The query ids of statements that wait for each other, the victim's first.
using Cycle = std::vector<uint64_t>;

// No cycle is left once all the victims are gone.
std::vector<Cycle> find_deadlocks(const Locks &locks);

// The orbit's entry, which pushes each cycle as an update. The argument is a pointer to the locks.
long detect(void *argument, void *store);

#endif
