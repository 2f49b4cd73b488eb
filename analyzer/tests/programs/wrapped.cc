// A port that uses Orbit's C++ wrappers.
#include "../../../liborbit/include/orbit.hpp"

struct account {
    long *balance;
    long *limit;
};

static long task(account *seen) { return *seen->balance - *seen->limit; }

int main() {
    orbits::area area;
    orbits::orbit auditor("auditor");
    account *first = area.create<account>(); // site: area
    first->balance = area.create<long>();    // site: area
    long *unread = area.create<long>();
    first->limit = new long(*unread); // site: heap
    return static_cast<int>(auditor.call({area}, task, first));
}
