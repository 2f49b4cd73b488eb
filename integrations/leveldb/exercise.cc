// A user of LevelDB's public interface for `test`, which links it with and without the orbit.
//
//   exercise write DB SEED COUNT [plain|custom]   random writes and deletes, checked against a map
//   exercise digest DB [plain|custom]             prints the number of entries and their hash
//   exercise compact DB | repair DB | empty DB | foreign-env DB
//
// `write` and `digest` print the same line for the same contents. A refused write ends `write` with
// status 2, after it has checked and printed what the database took until then. It holds a
// snapshot for its second half, unless NO_SNAPSHOT is in the environment.
#include <cstdio>
#include <cstdlib>
#include <map>
#include <memory>
#include <random>
#include <string>

#include "leveldb/comparator.h"
#include "leveldb/db.h"
#include "leveldb/env.h"
#include "leveldb/filter_policy.h"

namespace {
using namespace leveldb;
using Contents = std::map<std::string, std::string>;

void Require(const Status &status) {
    if (status.ok()) return;
    fprintf(stderr, "%s\n", status.ToString().c_str());
    exit(1);
}

// Its direction is a field, so that the task has to read the host's object.
struct Directed final : Comparator {
    int direction = -1;
    int Compare(const Slice &a, const Slice &b) const override { return direction * a.compare(b); }
    const char *Name() const override { return "directed"; }
    void FindShortestSeparator(std::string *, const Slice &) const override {}
    void FindShortSuccessor(std::string *) const override {}
};

Contents Scan(DB &db, const Snapshot *snapshot = nullptr) {
    ReadOptions options;
    options.snapshot = snapshot;
    options.verify_checksums = true;
    Contents contents;
    std::unique_ptr<Iterator> entry(db.NewIterator(options));
    for (entry->SeekToFirst(); entry->Valid(); entry->Next())
        contents[entry->key().ToString()] = entry->value().ToString();
    Require(entry->status());
    return contents;
}

void Verify(DB &db, const Contents &expected, const Snapshot *snapshot = nullptr) {
    if (Scan(db, snapshot) != expected) Require(Status::Corruption("a scan differs from the map"));
    ReadOptions options;
    options.snapshot = snapshot;
    std::string found;
    for (const auto &[key, value] : expected) {
        Require(db.Get(options, key, &found));
        if (found != value) Require(Status::Corruption("a wrong value for", key));
    }
}

void PrintDigest(const Contents &contents) {
    std::hash<std::string> hash;
    size_t sum = 0;
    for (const auto &[key, value] : contents) sum = (sum * 31 + hash(key)) * 31 + hash(value);
    printf("%zu entries, hash %zx\n", contents.size(), sum);
}

int Write(DB &db, unsigned seed, long count) {
    std::mt19937 random(seed);
    Contents model = Scan(db), earlier;
    const Snapshot *snapshot = nullptr;
    Status status;
    for (long step = 0; step < count && status.ok(); step++) {
        if (step == count / 2 && !getenv("NO_SNAPSHOT")) {
            snapshot = db.GetSnapshot();
            earlier = model;
        }
        const unsigned number = random() % 30000;
        const std::string key = number == 0 ? "" : std::to_string(number);
        if (random() % 4 == 0) {
            status = db.Delete({}, key);
            if (status.ok()) model.erase(key);
            continue;
        }
        // A few values are larger than the task's buffers.
        std::string value(random() % 20000 == 0 ? 700000 : random() % 1500, '\0');
        for (size_t at = 0; at < value.size(); at += 3) value[at] = static_cast<char>(random());
        status = db.Put({}, key, value);
        if (status.ok()) model[key] = value;
    }
    if (snapshot) {
        Verify(db, earlier, snapshot);
        db.ReleaseSnapshot(snapshot);
    }
    Verify(db, model);
    PrintDigest(model);
    if (!status.ok()) fprintf(stderr, "%s\n", status.ToString().c_str());
    return status.ok() ? 0 : 2;
}

} // namespace

int main(int argc, char **argv) {
    if (argc < 3) Require(Status::InvalidArgument("usage: exercise COMMAND DB ..."));
    const std::string command = argv[1];
    const auto comparator = std::make_unique<Directed>();
    const std::unique_ptr<const FilterPolicy> filter(NewBloomFilterPolicy(10));
    EnvWrapper foreign(Env::Default());
    Options options;
    options.create_if_missing = true;
    options.paranoid_checks = true;
    options.write_buffer_size = options.max_file_size = 1 << 20;
    if (command == "foreign-env") options.env = &foreign;
    if (std::string(argv[argc - 1]) == "custom") {
        options.comparator = comparator.get();
        options.filter_policy = filter.get();
        options.compression = kNoCompression;
    }
    if (command == "repair") Require(RepairDB(argv[2], options));
    DB *opened = nullptr;
    Require(DB::Open(options, argv[2], &opened));
    const std::unique_ptr<DB> db(opened);

    if (command == "write" && argc >= 5) return Write(*db, atoi(argv[3]), atol(argv[4]));
    if (command == "empty")
        for (const auto &entry : Scan(*db)) Require(db->Delete({}, entry.first));
    if (command == "empty" || command == "compact" || command == "repair") {
        db->CompactRange(nullptr, nullptr);
        Require(db->Delete({}, "absent")); // Only a write reports a failed compaction.
    }
    PrintDigest(Scan(*db));
}
