// A deadlock checker that rolls its victim back through an update.
//
// Whenever a transaction has to wait for a row, an orbit looks for a cycle in a snapshot of the
// lock table. If it finds one, it picks the transaction that has done the least work. The table may
// have moved on by then, so the update names the wait that it saw, and the host applies it only if
// that wait still goes on.
#include <orbit.hpp>

#include <cstdio>

struct transaction_fields;

struct row_lock {
    transaction_fields *holder;
};

// What the checker reads of a transaction. Only this much is in the area.
struct transaction_fields {
    int id;
    int rows_changed;
    row_lock *wanted = nullptr;
    unsigned long waits = 0;
    bool rolled_back = false;
};

struct transaction : orbits::delegated<transaction_fields> {
    using delegated::delegated;
    const int &id = delegate()->id;
    row_lock *&wanted = delegate()->wanted;
    unsigned long &waits = delegate()->waits;
    char undo_log[16384] = "";
};

using lock_table = std::array<row_lock, 3>;

struct seen_wait {
    const transaction_fields *waiter;
    unsigned long number;
};

// Runs in the host, as an operation of the update.
static void release_rows(lock_table &rows, const transaction_fields *victim) {
    std::printf("transaction %d is rolled back\n", victim->id);
    for (row_lock &row : rows)
        if (row.holder == victim) row.holder = nullptr;
}

// Runs in the orbit. A bug here, even a loop that never ends, costs the host only this call.
static void check_and_resolve(lock_table *rows, transaction_fields *joining) {
    transaction_fields *victim = joining;
    transaction_fields *next = joining->wanted->holder;
    for (; next && next != joining; next = next->wanted ? next->wanted->holder : nullptr)
        if (next->rows_changed < victim->rows_changed) victim = next;
    if (!next) return;

    orbits::update_builder()
        .data(seen_wait{victim, victim->waits})
        .modify(victim->wanted, nullptr)
        .modify(victim->rolled_back, true)
        .operation([rows, victim] { release_rows(*rows, victim); })
        .push();
}

class lock_manager {
  public:
    lock_manager() { checker_.set_limit(ORBIT_LIMIT_TIMEOUT_MS, 30000); }

    transaction begin(int id, int rows_changed) { return transaction(area_, id, rows_changed); }

    // Returns whether the transaction now holds the row. If not, it waits for it.
    bool lock(transaction &asker, std::size_t index) {
        row_lock &row = rows_->at(index);
        if (!row.holder) {
            row.holder = asker.delegate();
            asker.wanted = nullptr;
            return true;
        }
        asker.wanted = &row;
        asker.waits++;

        // A server would let go of the table's mutex once this returns, and pull later.
        auto check = checker_.call_async({area_}, check_and_resolve, rows_, asker.delegate());
        const auto rollback = check.pull();
        std::printf("transaction %d waits for row %zu: %s\n", asker.id, index,
                    rollback ? "deadlock" : "no deadlock");
        if (rollback) {
            const auto seen = rollback->data<seen_wait>();
            if (seen.waiter->wanted && seen.waiter->waits == seen.number) rollback->apply();
        }
        return false;
    }

  private:
    orbits::area area_;
    lock_table *rows_ = area_.create<lock_table>();
    orbits::orbit checker_{"deadlock-checker"};
};

int main() {
    lock_manager locks;
    transaction all[] = {locks.begin(1, 40), locks.begin(2, 5), locks.begin(3, 70)};
    for (std::size_t i = 0; i < 3; i++) locks.lock(all[i], i);
    for (std::size_t i = 0; i < 3; i++) locks.lock(all[i], (i + 1) % 3);

    if (!all[1].delegate()->rolled_back || !locks.lock(all[0], 1)) return 1;
    std::puts("transaction 1 gets row 1");
    return 0;
}
