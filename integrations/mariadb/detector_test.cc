// Checks the detector's search on seeded random graphs, against their transitive closure.
#include <cassert>
#include <random>

#include "detector.h"

namespace {

constexpr unsigned kSize = 9;        // Transaction N runs query N + 1.
using Graph = std::vector<unsigned>; // For each waiter, a bit for each holder.

bool has_cycle(Graph graph) {
    for (unsigned via = 0; via < kSize; via++)
        for (unsigned &holders : graph)
            if (holders >> via & 1) holders |= graph[via];
    for (unsigned node = 0; node < kSize; node++)
        if (graph[node] >> node & 1) return true;
    return false;
}

} // namespace

int main() {
    orbits::area area;
    std::mt19937 random(1);
    unsigned victims = 0;
    for (int round = 0; round < 3000; round++) {
        Locks locks(area);
        Graph graph(kSize);
        for (unsigned id = 0; id < kSize; id++)
            locks.transactions.push_back({id, random() % 4, id + 1});
        for (unsigned count = random() % 25; count > 0; count--) {
            const Wait wait{random() % kSize, random() % kSize};
            locks.waits.push_back(wait);
            if (wait.waiter != wait.holder) graph[wait.waiter] |= 1U << wait.holder;
        }
        if (round % 2) { // Transaction 0 has a namesake, so nothing is known of it.
            locks.transactions.push_back({0, 0, 99});
            graph[0] = 0;
        }
        for (const Cycle &cycle : find_deadlocks(locks)) {
            Graph members(kSize);
            for (uint64_t query : cycle) {
                members.at(query - 1) = graph.at(query - 1);
                assert(locks.transactions[cycle[0] - 1].weight <=
                       locks.transactions[query - 1].weight);
            }
            assert(has_cycle(members));
            graph[cycle[0] - 1] = 0;
            victims++;
        }
        assert(!has_cycle(graph));
    }
    assert(victims > 1000);
}
