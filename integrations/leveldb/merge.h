// The task: merges the tables of one compaction into new ones. This is all that it shares with the
// host.
#ifndef LEVELDB_ORBIT_MERGE_H
#define LEVELDB_ORBIT_MERGE_H

#include <cstddef>
#include <cstdint>

#include "db/dbformat.h"
#include "leveldb/options.h"

namespace leveldb_orbit {

struct File {
    uint64_t number;
    uint64_t size;
    leveldb::Slice smallest, largest; // Internal keys.
};

struct Files {
    const File *first = nullptr, *last = nullptr;
    const File *begin() const { return first; }
    const File *end() const { return last; }
};

// A plan lies in the area with its files and keys. The options' comparator and filter policy are
// borrowed from the host's heap, which is right because they do not change while a database is
// open.
struct Plan {
    leveldb::Slice directory;
    leveldb::Options options;
    int level; // The inputs come from this level and the next.
    // The inputs, and then the files of each deeper level that share keys with them.
    Files levels[leveldb::config::kNumLevels];
    leveldb::SequenceNumber oldest_reader;
    uint64_t first_number, last_number; // For the outputs.
    int attempt;
};

// Each finished table is one update of three records: this, its smallest key and its largest.
struct Output {
    uint64_t number;
    uint64_t size;
};

// The task's result. For a failure, its last update is one record with the reason.
enum Result { kMerged, kCorruptInput, kFailed };

// The orbit's entry. The argument is a pointer to the plan.
long Merge(void *argument, void *store);

} // namespace leveldb_orbit
#endif
