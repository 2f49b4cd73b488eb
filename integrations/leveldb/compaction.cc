// The host's side: gives each open database an orbit, plans the compactions that LevelDB picks, and
// installs their tables. The Makefile points three symbols of libleveldb.a here, and compiles this
// file with access to private members.
//
// Nothing changes in the database until the task has returned and all its tables have been checked.
#include <cerrno>
#include <cstring>
#include <map>
#include <memory>
#include <mutex>
#include <orbit.h>
#include <poll.h>

#include "db/db_impl.h"
#include "db/filename.h"
#include "db/table_cache.h"
#include "db/version_set.h"
#include "leveldb/env.h"
#include "merge.h"

namespace leveldb_orbit {
namespace {
using namespace leveldb;

constexpr int kAttempts = 3;

Status OrbitError() { return Status::IOError("compaction orbit", orbit_last_error()); }

// Only the background thread uses it, so the area is exclusive.
struct Compactor {
    orbit *merger = orbit_create_with("compaction", Merge, nullptr, ORBIT_OBSERVE_ONLY);
    orbit_area *area =
        merger ? orbit_area_create_with(4096, merger, ORBIT_AREA_EXCLUSIVE) : nullptr;

    ~Compactor() {
        if (merger) orbit_destroy(merger);
        if (area) orbit_area_destroy(area);
    }
};

// LevelDB's objects have no room for a field of ours. This is never destroyed, because a database
// may be closed by another static's destructor.
struct Registry {
    std::mutex lock;
    std::map<const VersionSet *, std::unique_ptr<Compactor>> compactors;
};
Registry &registry() {
    static Registry &one = *new Registry;
    return one;
}

// One try at a compaction. It is made and destroyed under the database's mutex.
class Attempt {
  public:
    Attempt(DBImpl &db, Compaction &job) : db_(db), job_(job) {
        std::lock_guard<std::mutex> hold(registry().lock);
        compactor_ = registry().compactors[db.versions_].get();
    }
    ~Attempt() {
        // LevelDB then deletes any of these files that was not installed.
        for (uint64_t number : numbers_) db_.pending_outputs_.erase(number);
        for (void *block : blocks_) orbit_free(compactor_->area, block);
    }

    Status Run(int attempt) {
        const uint64_t start = db_.env_->NowMicros();
        const Plan *plan = MakePlan(attempt);
        if (!plan) return OrbitError();
        db_.mutex_.Unlock();
        Status status = Call(plan);
        db_.mutex_.Lock();
        if (!status.ok()) return status;

        job_.AddInputDeletions(job_.edit());
        for (const FileMetaData &table : tables_) {
            job_.edit()->AddFile(job_.level() + 1, table.number, table.file_size, table.smallest,
                                 table.largest);
            stats_.bytes_written += table.file_size;
        }
        stats_.micros += db_.env_->NowMicros() - start;
        db_.stats_[job_.level() + 1].Add(stats_);
        Log(db_.options_.info_log,
            "Orbit merged %d+%d tables of level %d into %zu, from a plan of %zu bytes",
            job_.num_input_files(0), job_.num_input_files(1), job_.level(), tables_.size(),
            plan_bytes_);
        return db_.versions_->LogAndApply(job_.edit(), &db_.mutex_);
    }

    // Whether the task itself was at fault, and not the disk or its inputs.
    bool task_broke() const { return task_broke_; }

  private:
    // Copies into the area.
    template <class T> const T *Share(const T *items, size_t count) {
        void *block = orbit_alloc(compactor_->area, count * sizeof *items);
        area_full_ |= !block;
        if (!block) return nullptr;
        blocks_.push_back(block);
        plan_bytes_ += count * sizeof *items;
        if (count > 0) memcpy(block, items, count * sizeof *items);
        return static_cast<const T *>(block);
    }
    Slice Share(Slice bytes) { return {Share(bytes.data(), bytes.size()), bytes.size()}; }

    const Plan *MakePlan(int attempt) {
        Plan plan{};
        plan.directory = Share(db_.dbname_);
        plan.options = db_.options_;
        plan.options.block_cache = nullptr; // The host changes these two all the time.
        plan.options.info_log = nullptr;
        plan.level = job_.level();
        plan.attempt = attempt;
        plan.oldest_reader = db_.snapshots_.empty() ? db_.versions_->LastSequence()
                                                    : db_.snapshots_.oldest()->sequence_number();

        db_.versions_->GetRange2(job_.inputs_[0], job_.inputs_[1], &smallest_, &largest_);
        for (int level = plan.level; level < config::kNumLevels; level++) {
            const bool input = level <= plan.level + 1;
            std::vector<FileMetaData *> tables;
            if (input) tables = job_.inputs_[level - plan.level];
            if (!input)
                job_.input_version_->GetOverlappingInputs(level, &smallest_, &largest_, &tables);
            std::vector<File> files;
            for (const FileMetaData *table : tables) {
                files.push_back({table->number, table->file_size, Share(table->smallest.Encode()),
                                 Share(table->largest.Encode())});
                if (input) stats_.bytes_read += table->file_size;
            }
            if (const File *first = Share(files.data(), files.size()))
                plan.levels[level] = {first, first + files.size()};
        }

        // Enough for inputs that double in size, and for the cuts that the level below causes.
        size_t count = 2 * stats_.bytes_read / db_.options_.max_file_size + 2;
        for (count += job_.grandparents_.size() / 4; count > 0; count--)
            numbers_.push_back(db_.versions_->NewFileNumber());
        db_.pending_outputs_.insert(numbers_.begin(), numbers_.end());
        plan.first_number = numbers_.front();
        plan.last_number = numbers_.back();
        const Plan *shared = Share(&plan, 1);
        return area_full_ ? nullptr : shared;
    }

    Status Call(const Plan *plan) {
        // A minute, and a second for each MiB.
        orbit_set_limit(compactor_->merger, ORBIT_LIMIT_TIMEOUT_MS,
                        60000 + stats_.bytes_read / 1024);
        orbit_future *call = orbit_call_async(compactor_->merger, 0, 1, &compactor_->area, nullptr,
                                              &plan, sizeof plan);
        if (!call) return OrbitError();
        Status status = Follow(call);
        // The task must have stopped writing before its files are deleted.
        orbit_future_cancel(call);
        orbit_future_get(call, nullptr);
        orbit_future_free(call);
        return status;
    }

    Status Follow(orbit_future *call) {
        pollfd ready{orbit_future_fd(call), POLLIN, 0};
        for (;;) {
            if (db_.shutting_down_) return Status::IOError("the database closed in a compaction");
            FlushMemtable();
            orbit_update update{};
            long pulled = orbit_pull_wait(call, 0, &update);
            if (pulled == 0) break;
            if (pulled > 0) {
                Status status = Receive(update);
                orbit_update_release(&update);
                task_broke_ = !status.ok();
                if (task_broke_) return status;
            } else if (errno == EAGAIN) {
                poll(&ready, 1, 2); // Nothing signals a full memtable to this thread.
            } else {
                task_broke_ = true;
                return OrbitError();
            }
        }
        long result = kFailed;
        if (orbit_future_get(call, &result) != 0) return OrbitError();
        if (result == kCorruptInput) return Status::Corruption("in a compaction", reason_);
        return result == kMerged ? Status() : Status::IOError("in a compaction", reason_);
    }

    // Writers wait for this, and LevelDB has no other thread to do it.
    void FlushMemtable() {
        if (!db_.has_imm_) return;
        const uint64_t start = db_.env_->NowMicros();
        db_.mutex_.Lock();
        if (db_.imm_ && db_.bg_error_.ok()) db_.CompactMemTable();
        db_.background_work_finished_signal_.SignalAll();
        db_.mutex_.Unlock();
        stats_.micros -= db_.env_->NowMicros() - start;
    }

    Status Receive(const orbit_update &update) {
        std::vector<Slice> records;
        for (auto *record = orbit_update_first(&update); record;
             record = orbit_update_next(&update, record))
            records.emplace_back(static_cast<const char *>(record->data), record->size);
        if (records.size() == 1) {
            reason_ = records[0].ToString();
            return {};
        }

        Output output;
        ParsedInternalKey key;
        if (records.size() != 3 || records[0].size() != sizeof output ||
            !ParseInternalKey(records[1], &key) || !ParseInternalKey(records[2], &key))
            return Status::IOError("the compaction orbit sent a malformed update");
        memcpy(&output, records[0].data(), sizeof output);
        FileMetaData table;
        table.number = output.number;
        table.file_size = output.size;
        table.smallest.DecodeFrom(records[1]);
        table.largest.DecodeFrom(records[2]);
        Status status = Check(table);
        if (status.ok()) tables_.push_back(table);
        return status;
    }

    // A table must have the next number, lie within the inputs' keys and after the table before it,
    // and begin and end as the task says.
    Status Check(const FileMetaData &table) {
        const Status wrong = Status::IOError("the compaction orbit described its table wrongly");
        const InternalKeyComparator &order = db_.internal_comparator_;
        uint64_t size = 0;
        if (tables_.size() == numbers_.size() || table.number != numbers_[tables_.size()] ||
            order.Compare(table.smallest, smallest_) < 0 ||
            order.Compare(table.smallest, table.largest) > 0 ||
            order.Compare(table.largest, largest_) > 0 ||
            (!tables_.empty() && order.Compare(table.smallest, tables_.back().largest) <= 0) ||
            !db_.env_->GetFileSize(TableFileName(db_.dbname_, table.number), &size).ok() ||
            size != table.file_size)
            return wrong;

        ReadOptions reading;
        reading.verify_checksums = true;
        reading.fill_cache = false;
        std::unique_ptr<Iterator> entry(db_.table_cache_->NewIterator(reading, table.number, size));
        entry->SeekToFirst();
        bool right = entry->Valid() && entry->key() == table.smallest.Encode();
        entry->SeekToLast();
        right = right && entry->Valid() && entry->key() == table.largest.Encode();
        return right || !entry->status().ok() ? entry->status() : wrong;
    }

    DBImpl &db_;
    Compaction &job_;
    Compactor *compactor_;
    InternalKey smallest_, largest_;
    std::vector<uint64_t> numbers_;
    std::vector<void *> blocks_;
    std::vector<FileMetaData> tables_;
    DBImpl::CompactionStats stats_;
    std::string reason_;
    size_t plan_bytes_ = 0;
    bool area_full_ = false, task_broke_ = false;
};

} // namespace

// DB::Open calls this in place of VersionSet::Recover, so a database that cannot have an orbit does
// not open.
Status OnOpen(VersionSet *versions, bool *save_manifest) asm("leveldb_orbit_open");
Status OnOpen(VersionSet *versions, bool *save_manifest) {
    if (versions->env_ != Env::Default())
        return Status::NotSupported("compaction in an orbit needs the default Env");
    auto compactor = std::make_unique<Compactor>();
    if (!compactor->area) return OrbitError();
    {
        std::lock_guard<std::mutex> hold(registry().lock);
        registry().compactors[versions] = std::move(compactor);
    }
    return versions->Recover(save_manifest);
}

// A closing database calls this in place of VersionSet's destructor.
void OnClose(VersionSet *versions) asm("leveldb_orbit_close");
void OnClose(VersionSet *versions) {
    {
        std::lock_guard<std::mutex> hold(registry().lock);
        registry().compactors.erase(versions);
    }
    versions->~VersionSet();
}

} // namespace leveldb_orbit

// Replaces LevelDB's own. The caller holds the mutex, and refuses further writes after an error.
leveldb::Status leveldb::DBImpl::DoCompactionWork(CompactionState *state) {
    // No header defines the state. Its first member is the compaction.
    Compaction &job = **reinterpret_cast<Compaction **>(state);
    for (int number = 1;; number++) {
        leveldb_orbit::Attempt attempt(*this, job);
        Status status = attempt.Run(number);
        if (!attempt.task_broke()) return status;
        Log(options_.info_log, "Orbit failed in attempt %d: %s", number, status.ToString().c_str());
        if (number == leveldb_orbit::kAttempts) return status;
    }
}
