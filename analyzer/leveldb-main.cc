// A program around LevelDB, so that `corpus` analyzes the library as one would use it.
#include <string>

#include "leveldb/db.h"
#include "leveldb/filter_policy.h"

int main(int argc, char **argv) {
    leveldb::Options options;
    options.create_if_missing = true;
    options.filter_policy = leveldb::NewBloomFilterPolicy(10);
    leveldb::DB *db = nullptr;
    if (argc < 2 || !leveldb::DB::Open(options, argv[1], &db).ok()) return 1;

    std::string value;
    db->Put(leveldb::WriteOptions(), "key", "value");
    const leveldb::Snapshot *snapshot = db->GetSnapshot();
    db->Get(leveldb::ReadOptions(), "key", &value);
    db->Delete(leveldb::WriteOptions(), "key");
    db->CompactRange(nullptr, nullptr);
    db->ReleaseSnapshot(snapshot);
    delete db;
    delete options.filter_policy;
}
