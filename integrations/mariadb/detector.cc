// Runs in the orbit.
#include "detector.h"

#include <algorithm>
#include <cassert>
#include <unistd.h>
#include <unordered_map>

namespace {

struct Node {
    Transaction transaction{};
    unsigned namesakes = 0;
    std::vector<Node *> holders;
    size_t followed = 0; // Those before this index lead to no cycle.
    bool on_path = false, settled = false;
};

// A depth-first search without recursion, since a chain of waits can be as long as there are
// clients. A node is settled once it is a victim or is known to lead to no cycle.
void search(Node &start, std::vector<Cycle> &cycles) {
    std::vector<Node *> path{&start};
    while (!path.empty()) {
        Node &node = *path.back();
        node.on_path = true;
        if (node.followed == node.holders.size()) node.settled = true;
        if (node.settled) {
            node.on_path = false;
            path.pop_back();
            continue;
        }
        Node *holder = node.holders[node.followed];
        if (holder->settled) {
            node.followed++;
        } else if (!holder->on_path) {
            path.push_back(holder);
        } else {
            auto first = std::find(path.begin(), path.end(), holder);
#ifdef INJECT_FAULT
            assert(path.end() - first > 2);        // A wrong belief: two transactions are enough.
            if (path.end() - first == 4) sleep(2); // An answer that comes too late.
#endif
            // The lightest, and of equals the youngest.
            Node *victim = *std::min_element(first, path.end(), [](Node *a, Node *b) {
                return std::pair(a->transaction.weight, b->transaction.id) <
                       std::pair(b->transaction.weight, a->transaction.id);
            });
            cycles.emplace_back(1, victim->transaction.query);
            for (; first != path.end(); ++first)
                if (*first != victim) cycles.back().push_back((*first)->transaction.query);
            victim->settled = true;
            for (; path.back() != victim; path.pop_back()) path.back()->on_path = false;
        }
    }
}

} // namespace

std::vector<Cycle> find_deadlocks(const Locks &locks) {
    std::unordered_map<uint64_t, Node> nodes;
    for (const Transaction &transaction : locks.transactions) {
        nodes[transaction.id].transaction = transaction;
        nodes[transaction.id].namesakes++;
    }
    // To guess between transactions that share an id could end an innocent statement.
    auto waiting = [&](uint64_t id) -> Node * {
        auto found = nodes.find(id);
        if (found == nodes.end() || found->second.namesakes > 1) return nullptr;
        return found->second.transaction.query ? &found->second : nullptr;
    };
    for (const Wait &wait : locks.waits) {
        Node *waiter = waiting(wait.waiter), *holder = waiting(wait.holder);
        if (waiter && holder && waiter != holder) waiter->holders.push_back(holder);
    }
    std::vector<Cycle> cycles;
    for (auto &entry : nodes) search(entry.second, cycles);
    return cycles;
}

long detect(void *argument, void *) {
    for (const Cycle &cycle : find_deadlocks(**static_cast<const Locks **>(argument))) {
        orbit_update *update = orbit_update_create();
        if (!update ||
            !orbit_update_add_data(update, cycle.data(), cycle.size() * sizeof cycle[0]) ||
            orbit_push(update, nullptr) != 0)
            return -1;
    }
    return 0;
}
