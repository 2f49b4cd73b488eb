// The host's side: a daemon plugin whose thread copies InnoDB's lock waits into an area, calls the
// detector, and ends its victims' statements. It reaches the server through SQL alone.
//
// A query id is never used twice. So a statement that runs both before the waits are read and after
// the detector has answered is the one that was waiting, and a cycle of those is still a deadlock.
#include <algorithm>
#include <chrono>
#include <condition_variable>
#include <csignal>
#include <cstring>
#include <map>
#include <memory>
#include <mutex>
#include <set>
#include <stdexcept>
#include <string>
#include <thread>

#include "detector.h"

#include <my_global.h>
#include <mysql/plugin.h>
#include <mysqld_error.h>

// The server exports these, but Debian ships no header for them.
extern "C" int mysqld_server_started;
extern "C" volatile bool abort_loop;

namespace {

unsigned interval_ms;
struct {
    unsigned long long calls, victims, failures, stale_reads, snapshot_bytes;
} totals;

using Rows = std::vector<std::vector<uint64_t>>;

// A connection inside the server.
class Session {
  public:
    Session() {
        if (!mysql_ || !mysql_real_connect_local(mysql_.get()))
            throw std::runtime_error("cannot connect to the server");
    }

    // Runs a statement whose columns are numbers.
    Rows run(const std::string &sql) {
        if (mysql_real_query(mysql_.get(), sql.data(), sql.size()) != 0) {
            if (mysql_errno(mysql_.get()) == ER_NO_SUCH_QUERY) return {};
            throw std::runtime_error(sql + ": " + mysql_error(mysql_.get()));
        }
        Rows rows;
        std::unique_ptr<MYSQL_RES, Free> result(mysql_store_result(mysql_.get()));
        while (MYSQL_ROW row = result ? mysql_fetch_row(result.get()) : nullptr) {
            rows.emplace_back();
            for (unsigned at = 0; at < mysql_num_fields(result.get()); at++)
                rows.back().push_back(row[at] ? strtoull(row[at], nullptr, 10) : 0);
        }
        return rows;
    }

    // The query id of each connection that is running a statement. A replica's own threads are left
    // out, because ending their statement would stop replication.
    std::map<uint64_t, uint64_t> statements() {
        std::map<uint64_t, uint64_t> found;
        for (auto &row : run("SELECT id, query_id FROM information_schema.processlist "
                             "WHERE command NOT IN ('Sleep', 'Killed') AND user <> 'system user'"))
            found[row[0]] = row[1];
        return found;
    }

  private:
    struct Free {
        void operator()(MYSQL *mysql) const { mysql_close(mysql); }
        void operator()(MYSQL_RES *result) const { mysql_free_result(result); }
    };
    std::unique_ptr<MYSQL, Free> mysql_{mysql_init(nullptr)};
};

class Watcher {
  public:
    ~Watcher() {
        {
            std::lock_guard<std::mutex> hold(lock_);
            stopping_ = true;
        }
        wake_.notify_one();
        thread_.join();
    }

  private:
    void watch() {
        my_thread_init();
        bool failing = false;
        std::unique_lock<std::mutex> hold(lock_);
        while (!wake_.wait_for(hold, std::chrono::milliseconds(interval_ms),
                               [this] { return stopping_; })) {
            if (!mysqld_server_started || abort_loop) continue;
            try {
                check();
                failing = false;
            } catch (const std::exception &error) {
                totals.failures++;
                if (!failing && !abort_loop) fprintf(stderr, "orbit_deadlock: %s\n", error.what());
                failing = true;
            }
        }
        my_thread_end();
    }

    void check() {
        Session session;
        if (!read_locks(session)) return;
        totals.calls++;
        for (const Cycle &cycle : call_detector()) {
            std::set<uint64_t> running;
            for (auto [connection, query] : session.statements()) running.insert(query);
            auto still_waits = [&](uint64_t query) {
                return waiting_.count(query) && running.count(query);
            };
            if (cycle.size() < 2 || !std::all_of(cycle.begin(), cycle.end(), still_waits)) continue;
            session.run("KILL QUERY ID " + std::to_string(cycle[0]));
            waiting_.erase(cycle[0]);
            totals.victims++;
        }
    }

    // Fills the area. Returns whether it holds any wait.
    bool read_locks(Session &session) {
        auto statements = session.statements();
        // InnoDB answers from a cache until nobody has asked for 100 ms. The answer is fresh if it
        // shows our own transaction running this very statement.
        const std::string mark = "SELECT /* orbit_deadlock " + std::to_string(++reads_) + " */";
        session.run("START TRANSACTION WITH CONSISTENT SNAPSHOT");
        Rows rows = session.run(mark + " trx_query LIKE '" + mark + "%', trx_id, trx_weight, " +
                                "trx_mysql_thread_id, trx_state = 'LOCK WAIT', trx_lock_structs " +
                                "FROM information_schema.innodb_trx");
        session.run("COMMIT");
        bool fresh = false;
        locks_->transactions.clear();
        locks_->waits.clear();
        waiting_.clear();
        for (auto &row : rows) {
            const uint64_t query = row[4] ? statements[row[3]] : 0;
            fresh |= row[0] != 0;
            if (row[5]) locks_->transactions.push_back({row[1], row[2], query});
            if (query) waiting_.insert(query);
        }
        totals.stale_reads += !fresh;
        if (!fresh || waiting_.empty()) return false;

        for (auto &row : session.run("SELECT requesting_trx_id, blocking_trx_id "
                                     "FROM information_schema.innodb_lock_waits"))
            locks_->waits.push_back({row[0], row[1]});
        totals.snapshot_bytes = std::max<size_t>(
            totals.snapshot_bytes, sizeof(Locks) + locks_->waits.size() * sizeof(Wait) +
                                       locks_->transactions.size() * sizeof(Transaction));
        return !locks_->waits.empty();
    }

    std::vector<Cycle> call_detector() {
#ifdef TASK_INLINE
        return find_deadlocks(*locks_);
#else
        orbit_area *area = area_.get();
        std::unique_ptr<orbit_future, void (*)(orbit_future *)> call(
            orbit_call_async(detector_.get(), 0, 1, &area, nullptr, &locks_, sizeof locks_),
            orbit_future_free);
        std::vector<Cycle> cycles;
        orbit_update update;
        long pulled = -1, result = 0;
        while (call && (pulled = pull_orbit(call.get(), &update)) > 0) {
            if (const orbit_record *record = orbit_update_first(&update)) {
                const auto *queries = static_cast<const uint64_t *>(record->data);
                cycles.emplace_back(queries, queries + record->size / sizeof *queries);
            }
            orbit_update_release(&update);
        }
        if (pulled != 0 || orbit_future_get(call.get(), &result) != 0)
            throw std::runtime_error(orbit_last_error());
        if (result != 0) throw std::runtime_error("the detector could not push its update");
        return cycles;
#endif
    }

#ifndef TASK_INLINE
    static orbit *create_detector() {
        orbit_options options{};
        options.name = "deadlock detector";
        options.entry = detect;
        options.flags = ORBIT_OBSERVE_ONLY;
        options.timeout_ms = 5000;
        orbit *created = orbit_create_from(&options, sizeof options);
        return created ? created : throw std::runtime_error(orbit_last_error());
    }
    std::unique_ptr<orbit, int (*)(orbit *)> detector_{create_detector(), orbit_destroy};
#endif
    orbits::area area_{4096, ORBIT_AREA_EXCLUSIVE};
    Locks *locks_ = area_.create<Locks>(area_);
    std::set<uint64_t> waiting_; // The detector may name no other statement.
    uint64_t reads_ = 0;

    std::mutex lock_;
    std::condition_variable wake_;
    bool stopping_ = false;
    std::thread thread_{&Watcher::watch, this};
};

Watcher *watcher;

int start(void *) {
    // The server's signal thread must be the only one to get its signals.
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    try {
        watcher = new Watcher;
    } catch (const std::exception &error) {
        my_printf_error(ER_UNKNOWN_ERROR, "orbit_deadlock: %s", ME_ERROR_LOG, error.what());
    }
    pthread_sigmask(SIG_SETMASK, &before, nullptr);
    return watcher ? 0 : 1;
}

int stop(void *) {
    delete watcher;
    watcher = nullptr;
    return 0;
}

MYSQL_SYSVAR_UINT(interval, interval_ms, PLUGIN_VAR_RQCMDARG,
                  "Milliseconds between searches for deadlocks", nullptr, nullptr, 110, 110, 60000,
                  1);
st_mysql_sys_var *variables[] = {MYSQL_SYSVAR(interval), nullptr};

st_mysql_show_var status[] = {
    {"Orbit_deadlock_calls", &totals.calls, SHOW_ULONGLONG},
    {"Orbit_deadlock_victims", &totals.victims, SHOW_ULONGLONG},
    {"Orbit_deadlock_failures", &totals.failures, SHOW_ULONGLONG},
    {"Orbit_deadlock_stale_reads", &totals.stale_reads, SHOW_ULONGLONG},
    {"Orbit_deadlock_snapshot_bytes", &totals.snapshot_bytes, SHOW_ULONGLONG},
    {nullptr, nullptr, SHOW_UNDEF}};

st_mysql_daemon descriptor = {MYSQL_DAEMON_INTERFACE_VERSION};

} // namespace

// clang-format off
maria_declare_plugin(orbit_deadlock) {
    MYSQL_DAEMON_PLUGIN, &descriptor, "orbit_deadlock", "The Orbit project",
    "Finds InnoDB's deadlocks in an orbit", PLUGIN_LICENSE_BSD, start, stop, 0x0001, status,
    variables, "0.1", MariaDB_PLUGIN_MATURITY_GAMMA
} maria_declare_plugin_end;
// clang-format on
