// Runs in the orbit. It only reads the inputs and writes files that the database does not know yet,
// so it may crash at any point.
#include "merge.h"

#include <initializer_list>
#include <memory>
#include <optional>
#include <orbit.h>

#include "db/filename.h"
#include "db/table_cache.h"
#include "files.h"
#include "leveldb/table_builder.h"

namespace leveldb_orbit {
namespace {
using namespace leveldb;

Status Push(std::initializer_list<Slice> records) {
    orbit_update *update = orbit_update_create();
    bool built = update != nullptr;
    for (Slice record : records)
        built = built && orbit_update_add_data(update, record.data(), record.size());
    if (built && orbit_push(update, nullptr) == 0) return {};
    return Status::IOError(orbit_last_error());
}

// The entries of files whose keys follow one another. One file is open at a time.
struct Run {
    Files rest;
    std::unique_ptr<Iterator> entry; // Null at the end.

    Status Advance(TableCache &tables, const ReadOptions &options) {
        if (entry) entry->Next();
        while (!entry || !entry->Valid()) {
            if (entry && !entry->status().ok()) return entry->status();
            entry.reset();
            if (rest.first == rest.last) break;
            entry.reset(tables.NewIterator(options, rest.first->number, rest.first->size));
            entry->SeekToFirst();
            rest.first++;
        }
        return {};
    }
};

// The table that is being written.
struct NewTable {
    NewTable(const Plan &plan, uint64_t number)
        : number(number), file(TableFileName(plan.directory.ToString(), number)),
          builder(plan.options, &file) {}
    ~NewTable() {
        if (!finished) builder.Abandon();
    }

    Status Add(Slice key, Slice value) {
        if (smallest.empty()) smallest = key.ToString();
        largest.assign(key.data(), key.size());
        builder.Add(key, value);
        return file.opened().ok() ? builder.status() : file.opened();
    }

    Status Finish() {
        finished = true;
        Status status = builder.Finish();
        if (status.ok()) status = file.Sync();
        if (status.ok()) status = file.Close();
        if (!status.ok()) return status;
        Output output{number, builder.FileSize()};
        return Push({{reinterpret_cast<char *>(&output), sizeof output}, smallest, largest});
    }

    uint64_t number;
    Writer file;
    TableBuilder builder;
    std::string smallest, largest;
    uint64_t overlap = 0; // Bytes under it in the level below.
    bool finished = false;
};

class Merger {
  public:
    explicit Merger(const Plan &plan)
        : plan_(plan), order_(*static_cast<const InternalKeyComparator *>(plan.options.comparator)),
          next_number_(plan.first_number) {}

    Status MergeAll() {
        ReaderEnv env(plan_.options.env);
        Options options = plan_.options;
        options.env = &env;
        options.filter_policy = nullptr; // Filters are no help to a scan.
        TableCache tables(plan_.directory.ToString(), options, 0);
        ReadOptions reading;
        reading.verify_checksums = options.paranoid_checks;

        std::vector<Run> runs;
        if (plan_.level > 0) runs.push_back({plan_.levels[plan_.level], nullptr});
        for (const File &file : plan_.levels[0]) runs.push_back({{&file, &file + 1}, nullptr});
        runs.push_back({plan_.levels[plan_.level + 1], nullptr});

        Status status;
        for (Run &run : runs)
            if (status.ok()) status = run.Advance(tables, reading);
        while (status.ok()) {
            Run *least = nullptr;
            for (Run &run : runs)
                if (run.entry && (!least || Before(run, *least))) least = &run;
            if (!least) return table_ ? table_->Finish() : status;
            status = Take(least->entry->key(), least->entry->value());
            if (status.ok()) status = least->Advance(tables, reading);
        }
        return status;
    }

  private:
    bool Before(const Run &a, const Run &b) const {
        return order_.Compare(a.entry->key(), b.entry->key()) < 0;
    }
    int CompareToKey(Slice user_key) const {
        return order_.user_comparator()->Compare(user_key, key_);
    }

    // Entries arrive in the order of their keys, and the newest of each key first.
    Status Take(Slice internal_key, Slice value) {
        ParsedInternalKey entry;
        if (!ParseInternalKey(internal_key, &entry)) return Status::Corruption("a malformed key");
        if (!started_ || CompareToKey(entry.user_key) != 0) {
            key_.assign(entry.user_key.data(), entry.user_key.size());
            started_ = true;
            hidden_ = false;
            LookBelow();
            if (TableIsFull()) {
                Status status = table_->Finish();
                table_.reset();
                if (!status.ok()) return status;
            }
        }
        if (hidden_) return {};
        // An entry that every reader sees hides all older ones.
        hidden_ = entry.sequence <= plan_.oldest_reader;
        if (hidden_ && entry.type == kTypeDeletion && !maybe_below_) return {};
        if (!table_) table_.emplace(plan_, next_number_++);
#ifdef INJECT_FAULT
        // The first INJECT_FAULT attempts fail. The second misreports a key, and the others crash
        // with a table half written.
        if (plan_.attempt == 2 && INJECT_FAULT >= 2) {
            if (table_->smallest.empty())
                table_->smallest = InternalKey(key_, 0, kTypeValue).Encode().ToString();
        } else if (plan_.attempt <= INJECT_FAULT && table_->builder.FileSize() > 600 << 10) {
            int *volatile missing = nullptr;
            *missing = 1;
        }
#endif
        return table_->Add(internal_key, value);
    }

    // Moves through the deeper levels as far as the current key.
    void LookBelow() {
        maybe_below_ = false;
        for (int level = plan_.level + 2; level < config::kNumLevels; level++) {
            Files &files = plan_.levels[level];
            for (; files.first != files.last; files.first++) {
                if (CompareToKey(ExtractUserKey(files.first->largest)) >= 0) {
                    maybe_below_ |= CompareToKey(ExtractUserKey(files.first->smallest)) <= 0;
                    break;
                }
                if (table_ && level == plan_.level + 2) table_->overlap += files.first->size;
            }
        }
    }

    // A table also ends when it lies over so much that its own compaction would be long. The last
    // number takes whatever is left.
    bool TableIsFull() const {
        uint64_t size = plan_.options.max_file_size;
        return table_ && table_->number < plan_.last_number &&
               (table_->builder.FileSize() >= size || table_->overlap > 10 * size);
    }

    Plan plan_;
    const InternalKeyComparator &order_;
    std::optional<NewTable> table_;
    uint64_t next_number_;
    std::string key_;
    bool started_ = false, hidden_ = false, maybe_below_ = false;
};

} // namespace

long Merge(void *argument, void *) {
    Status status = Merger(**static_cast<const Plan **>(argument)).MergeAll();
    if (status.ok()) return kMerged;
    Push({status.ToString()});
    return status.IsCorruption() ? kCorruptInput : kFailed;
}

} // namespace leveldb_orbit
